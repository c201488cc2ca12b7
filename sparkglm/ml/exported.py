"""The ways in which a model leaves Spark."""

from abc import abstractmethod

from sparkglm.export.portable import Portable
from sparkglm.fitting.fitted import Fitted
from sparkglm.ml.params import GLMParams


class Exported(GLMParams):
    """An export keeps the threshold, handleMissing and handleUnseen that the model has at that moment."""

    @abstractmethod
    def _current(self) -> Fitted: ...

    @property
    @abstractmethod
    def inputTypes(self) -> dict[str, str]: ...

    def toJSON(self) -> str:
        """What scoring needs, as text for `sparkglm.Scorer.fromJSON`."""
        return self._portable().to_json()

    def _portable(self) -> Portable:
        policies = self._get("handleMissing"), self._get("handleUnseen")
        return Portable.of(self._current(), self.inputTypes, self._get("threshold"), *policies)
