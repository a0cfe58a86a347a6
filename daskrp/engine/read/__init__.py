"""From the chunks of an input to checked tiles in memory."""
