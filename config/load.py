"""From a TOML file, or a mapping of the same shape, to a checked config with absolute paths."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pafflow.config.errors import PafflowError
from pafflow.config.schema import Config


def load_config(path: Path) -> Config:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise PafflowError(f"{path}: {error}") from None
    return build_config(table, folder=path.absolute().parent, origin=str(path))


def build_config(table: Mapping[str, Any], folder: Path, origin: str) -> Config:
    """`folder` is what relative paths start from; `origin` names the config in messages."""
    try:
        config = Config.model_validate(dict(table))
    except ValidationError as error:
        raise PafflowError(f"{origin}: {error}") from None
    config.data.path = [folder / path for path in config.data.path]
    if config.data.join:
        config.data.join.paths = [folder / path for path in config.data.join.paths]
    if phase_one := getattr(config.design, "phase_one", None):
        phase_one.path = folder / phase_one.path
    return config
