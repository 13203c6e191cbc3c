"""The options of ``conf/acoustic``: stages that each train a model."""
