"""The layouts in which users keep their utterances."""
