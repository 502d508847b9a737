"""Reading: audio of any length and format as a `Signal`, text, and turns."""
