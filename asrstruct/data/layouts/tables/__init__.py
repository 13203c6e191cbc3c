"""Lists with an entry for each utterance: CSV, TSV, and the JSON of NeMo and SpeechBrain."""
