"""The model that ships with the package. NOTICE.md gives its terms."""

from pathlib import Path

MODEL = Path(__file__).parent / "model"
WEIGHTS = MODEL / "fold_all" / "checkpoint_final.pth"
RECIPE = Path(__file__).parent / "recipe.toml"
