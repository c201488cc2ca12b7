"""Adds to the API reference what mkdocstrings cannot tell from the source alone. mkdocs.yml loads it."""

import re
from pkgutil import resolve_name

import griffe
from pyspark.ml.param import Param

EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class RuntimeMembers(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Leave out the Params, which docs/params.md lists, and document properties that a function made."""
        if cls.filepath.suffix == ".pyi" or not cls.path.startswith("sparkglm.ml."):
            return
        for name, attribute in cls.attributes.items():
            value = vars(resolve_name(cls.path)).get(name)
            if isinstance(value, Param):
                cls.del_member(name)
            elif isinstance(value, property) and attribute.value and value.__doc__:
                attribute.docstring = griffe.Docstring(value.__doc__, parent=attribute)
                attribute.labels, attribute.value = {"property"}, None

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Show examples as code: Markdown would take >>> for a quotation."""
        if obj.docstring:
            text = obj.docstring.value.replace("  # doctest: +SKIP", "")
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)
