"""The options of ``conf/scorespace``."""
