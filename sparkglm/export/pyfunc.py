"""The data of a logged model, and what MLflow calls to load it. Logged models name this module, so it never moves."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparkglm.export.scorer import Scorer

_MODEL, _OUTPUT = "model.json", "output.txt"


@dataclass(frozen=True)
class _Model:
    scorer: Scorer
    output: str

    def predict(self, model_input: Any, params: Mapping[str, Any] | None = None) -> Any:
        return self.scorer.predict(model_input, self.output)

    def get_raw_model(self) -> Scorer:
        return self.scorer


def write_data(folder: Path, text: str, output: str) -> None:
    folder.mkdir()
    (folder / _MODEL).write_text(text, "ascii")
    (folder / _OUTPUT).write_text(output, "ascii")


def _load_pyfunc(data_path: str) -> _Model:
    folder = Path(data_path)
    return _Model(Scorer.fromJSON((folder / _MODEL).read_bytes()), (folder / _OUTPUT).read_text("ascii").strip())
