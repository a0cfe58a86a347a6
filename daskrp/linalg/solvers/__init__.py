"""The iterations that find the leading singular triplets of an operator."""
