"""The only place that reads labels: from the user's array to plain axes, and back."""

from daskrp.labels.labels import Labels
from daskrp.labels.view import View

__all__ = ["Labels", "View"]
