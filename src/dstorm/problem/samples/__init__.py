"""How samples are held, drawn and augmented."""
