"""A chunked array, its preprocessing and its products, as linear operators on top of the engine."""
