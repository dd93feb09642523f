"""What a frame shows before it is restored: its scale, noise, defects and kind of scene."""

from restore_cli.inspection.assumptions import Assumptions
from restore_cli.inspection.base import Inspection
from restore_cli.inspection.classes import Classified, PixelClass

__all__ = ["Assumptions", "Classified", "Inspection", "PixelClass"]
