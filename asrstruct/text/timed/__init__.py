"""Text with times: subtitles, TextGrids, and NIST's STM and CTM."""
