"""The only place that reads labels: from the user's array to plain axes, and back."""

from daskrp.data.labels import Labels
from daskrp.data.view import View

__all__ = ["Labels", "View"]
