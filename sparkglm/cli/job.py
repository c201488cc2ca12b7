"""What to run: a TOML job file, overridden by flags."""

import argparse
import codecs
import json
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparkglm.errors import ParamError, suggest

_INPUT_KEYS: dict[str, type] = {"data": str, "format": str, "where": str, "output": str, "overwrite": bool}
_INPUT_KEYS |= {"derive": dict, "csv": dict, "params": dict}
_TOP_KEYS = _INPUT_KEYS | {"formula": str, "family": str, "report": str, "master": str, "spark": dict, "score": dict}
_SCORE_KEYS = _INPUT_KEYS | {"model": str, "output_format": str, "keep": list}
_CSV_KEYS = {
    "encoding": str,
    "delimiter": str,
    "decimal": str,
    "date_order": str,
    "header_line": int,
    "keep_totals": bool,
    "na": list,
    "not_na": list,
    "types": dict,
}
_TYPE_NAMES = {str: "text in quotes", int: "a whole number", list: "a list of texts", dict: "a table"}
_TYPE_NAMES |= {bool: "true or false"}
_PATH_KEYS = ("data", "output", "report", "model")
_BACKSLASHES = "Write a path with backslashes in 'single' quotes, or with / in their place."
_NEEDED = {"fit": ("data",), "score": ("model", "data", "output"), "show": ("model",)}


@dataclass(frozen=True)
class CsvOptions:
    """What the user says about a CSV file. None means detect."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    na: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    types: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    keep_totals: bool = False

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ParamError(f'--delimiter is one character or "tab", not "{self.delimiter}".')
        if self.decimal not in (None, ".", ","):
            raise ParamError(f'--decimal is "." or ",", not "{self.decimal}".')
        _check_choice("date order", self.date_order, (None, "dmy", "mdy"))
        if self.header_line is not None and self.header_line < 1:
            raise ParamError(f"--header-line counts from 1, so it cannot be {self.header_line}.")
        for column, kind in self.types.items():
            _check_choice(f'type for "{column}"', kind, ("number", "text", "boolean", "date"))


@dataclass(frozen=True)
class Job:
    data: str = ""
    format: str | None = None
    where: str | None = None
    derive: Mapping[str, str] = field(default_factory=dict)
    csv: CsvOptions = field(default_factory=CsvOptions)
    params: Mapping[str, Any] = field(default_factory=dict)
    #: The --set flags as typed: only the Param can say whether "2024" is a number or a column.
    settings: tuple[tuple[str, str], ...] = ()
    model: str = ""
    output: str | None = None
    output_format: str | None = None
    report: str | None = None
    overwrite: bool = False
    keep: tuple[str, ...] | None = None
    master: str | None = None
    spark: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_choice("data format", self.format, (None, "parquet", "csv", "json", "orc", "table"))
        _check_choice("output format", self.output_format, (None, "parquet", "csv", "tsv", "json", "orc"))


def build_job(arguments: argparse.Namespace) -> Job:
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    saved = read_job_file(flags["job"]) if "job" in flags else {}
    if arguments.action == "score":
        saved = _for_scoring(saved, other_data="data" in flags)
    written = "output" if arguments.action == "score" else "report"
    if flags.get(written, saved.get(written)) != saved.get(written):
        # The job file's `overwrite` applies only to the path that the job file names.
        saved.pop("overwrite", None)
    given = saved | flags
    for key in _NEEDED[arguments.action]:
        if not given.get(key):
            raise ParamError(f"sparkglm {arguments.action} needs --{key}, or a job file that gives it.")

    params = _chosen(saved, ("formula", "family")) | saved.get("params", {}) | _chosen(flags, ("formula", "family"))
    csv = saved.get("csv", {}) | _chosen(flags, _CSV_KEYS)
    csv["types"] = csv.get("types", {}) | dict(flags.get("type", ()))
    csv |= {key: tuple(csv[key]) for key in ("na", "not_na") if key in csv}
    if csv.get("delimiter") in ("tab", r"\t"):
        csv["delimiter"] = "\t"
    keep = [name.strip() for names in flags["keep"] for name in names.split(",")] if "keep" in flags else None
    keep = saved.get("keep") if keep is None else keep
    return Job(
        **_chosen(given, ("data", "format", "where", "model", "output", "output_format", "report", "master")),
        overwrite=given.get("overwrite", False),
        derive=saved.get("derive", {}) | dict(flags.get("derive", ())),
        csv=CsvOptions(**csv),
        params=params,
        settings=tuple(flags.get("set", ())),
        keep=None if keep is None else tuple(filter(None, keep)),
        spark=_flatten(saved.get("spark", {})) | dict(flags.get("conf", ())),
    )


def read_job_file(path: str) -> dict[str, Any]:
    """The file's tables, with every key and type checked."""
    if Path(path).suffix.lower() in (".csv", ".tsv", ".parquet", ".orc", ".gz") or Path(path).is_dir():
        raise ParamError(f'"{path}" is not a job file. Data goes after --data, and a saved model after --model.')
    try:
        raw = Path(path).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        job = tomllib.loads("\n".join(raw.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").split("\r")))
    except OSError as error:
        raise ParamError(f'Cannot read the job file "{path}": {error.strerror}.') from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ParamError(f'Line {line} of the job file "{path}" is not UTF-8. Save the file as UTF-8.') from None
    except tomllib.TOMLDecodeError as error:
        if re.search("Unescaped|hex value|Escaped character", str(error)):
            raise ParamError(
                f'The job file "{path}" is not valid TOML: {error}. In "double" quotes, a backslash starts an escape. '
                + _BACKSLASHES
            ) from None
        raise ParamError(
            f'The job file "{path}" is not valid TOML: {error}. '
            "Text goes in straight quotes, and a path with backslashes in 'single' ones."
        ) from None

    _check_table(job, _TOP_KEYS, path, "")
    _check_table(job.get("score", {}), _SCORE_KEYS, path, "score.")
    for prefix, table in (("", job), ("score.", job.get("score", {}))):
        for key in _PATH_KEYS:
            if escape := re.search(r"[\b\t\n\f\r]", table.get(key, "")):
                raise ParamError(
                    f'In "{path}", TOML reads the {json.dumps(escape[0])} of "{prefix}{key}" as a control character. '
                    + _BACKSLASHES
                )
        _check_table(table.get("csv", {}), _CSV_KEYS, path, f"{prefix}csv.")
        _check_table(table.get("derive", {}), dict.fromkeys(table.get("derive", {}), str), path, f"{prefix}derive.")
    if twice := {"formula", "family"} & job.keys() & job.get("params", {}).keys():
        raise ParamError(f'The job file "{path}" gives "{min(twice)}" both at the top and under [params]. Keep one.')
    return job


def _for_scoring(job: Mapping[str, Any], other_data: bool) -> dict[str, Any]:
    """Scoring loads what the fit saved. Given no data of its own, it reads the same rows in the same way."""
    score = job.get("score", {})
    # [derive] is not inherited: the model remembers its own, so an edit after the fit cannot change its inputs.
    same_input = () if other_data or "data" in score else ("data", "format", "where", "csv")
    return _chosen(job, ("master", "spark", "overwrite", *same_input)) | {"model": job.get("output", "")} | score


def _check_table(table: Mapping[str, Any], types: Mapping[str, type], path: str, prefix: str) -> None:
    for key, value in table.items():
        if key not in types:
            hint = suggest(key, types)
            if prefix and key in _TOP_KEYS:
                hint = f'"{key}" goes above the first [table].'
            elif not prefix and (key != key.lower() or not hint.startswith("Did")):
                hint += " Params go under [params]."
            raise ParamError(f'The job file "{path}" has an unknown key "{prefix}{key}". {hint}')
        if type(value) is not types[key] or (isinstance(value, list) and not all(isinstance(v, str) for v in value)):
            raise ParamError(f'In "{path}", "{prefix}{key}" must be {_TYPE_NAMES[types[key]]}, not {value!r}.')


def _check_choice(what: str, value: object, choices: Collection[str | None]) -> None:
    if value not in choices:
        raise ParamError(f'"{value}" is not a known {what}. {suggest(str(value), filter(None, choices))}')


def _chosen(values: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: values[key] for key in keys if key in values}


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Spark's keys, which TOML splits at the dots unless they are quoted."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            name = prefix + key
            flat[name if name.startswith("spark.") else f"spark.{name}"] = (
                str(value).lower() if isinstance(value, bool) else str(value)
            )
    return flat
