speaking_rate:
  _target_: asrstruct.scorespace.features.keshet.SpeakingRate
  spread: 0.2
