"""What every layer shares: types, argument checks, warnings, extras and text for people."""
