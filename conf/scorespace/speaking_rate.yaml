speaking_rate:
  _target_: asrstruct.scorespace.keshet.SpeakingRate
  spread: 0.2
