"""The kinds of value that the input has, each in all the forms in which people write it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    ValidationInfo,
    model_validator,
)

from .._kernels import kernels
from ..model.units import SPIN_NAMES

T = TypeVar("T")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", value) if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _switch(value: Any) -> Any:
    """Return no section for `false`, and one with its defaults for `true`."""
    word = str(value).lower()
    return None if word in ("false", "no", "off") else {} if word in ("true", "yes", "on") else value


def named_spin(value: Any) -> Any:
    """Return the multiplicity that a word such as triplet stands for, or anything else as it is."""
    if isinstance(value, str) and value.isalpha():
        if value.lower() not in SPIN_NAMES:
            raise ValueError(f"write 2S+1, or one of {', '.join(SPIN_NAMES)}")
        return SPIN_NAMES.index(value.lower()) + 1
    return value


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def whole_number(value: Any) -> int | None:
    """Return a count that is written in digits, or None for anything else."""
    return int(value) if not isinstance(value, bool) and re.fullmatch(r"\+?[0-9]{1,9}", str(value)) else None


def orbital_list(value: Any) -> list[int]:
    """Return the orbitals that numbers and ranges such as 3-7 stand for."""
    orbitals: list[int] = []
    for item in _listed(value):
        match = re.fullmatch(r"([0-9]{1,4})(?:\s*-\s*([0-9]{1,4}))?", str(item))
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise ValueError("list orbitals, numbered from 1, or ranges of them, such as [1, 3-7]")
        orbitals += range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(set(orbitals)) < len(orbitals):
            raise ValueError("an orbital is listed twice; list each once")
    return orbitals


def _count_or_orbitals(value: Any) -> int | list[int]:
    count = whole_number(value)
    return orbital_list(value) if count is None else count


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value) or not str(value).isprintable():
        raise ValueError("write the path of one file")
    folder: Path = (info.context or {}).get("folder", Path())
    try:
        path = folder / Path(value).expanduser()
        if "\\" in str(value) and not path.exists():  # typed on Windows
            path = folder / Path(str(value).replace("\\", "/")).expanduser()
    except (RuntimeError, OSError) as error:
        raise ValueError(f"this is no usable path ({error})") from None
    return path.absolute()


class AlsoWritten:
    """The further forms of a value that its validator accepts, as JSON Schemas. Without any, a list's one item."""

    def __init__(self, *forms: dict[str, Any]) -> None:
        self.forms = forms

    def __get_pydantic_json_schema__(self, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        own = handler(core_schema)
        return {"anyOf": [own, *(self.forms or [own["items"]])]}


ORBITAL_LIST = {"type": ["array", "string", "integer"], "items": {"type": ["integer", "string"]}}

Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_number)]
Multiplicity = Annotated[
    Whole, Field(ge=1, le=kernels.MAX_OPEN_SHELLS + 1), BeforeValidator(named_spin), AlsoWritten({"enum": SPIN_NAMES})
]
Threshold = Annotated[Number, Field(ge=0, lt=1)]
Word = Annotated[T, BeforeValidator(_lower)]
Listed = Annotated[list[T], BeforeValidator(_listed), Field(min_length=1, max_length=100), AlsoWritten()]
Orbitals = Annotated[list[int], BeforeValidator(orbital_list), AlsoWritten(ORBITAL_LIST)]
CountOrOrbitals = Annotated[int | list[int], BeforeValidator(_count_or_orbitals), AlsoWritten(ORBITAL_LIST)]
FilePath = Annotated[Path, BeforeValidator(_path)]


def key(description: str, default: Any = ..., **options: Any) -> Any:
    """Return a key of the input, with the text that the manual and editors show. Without a default it is required."""
    return Field(default, description=description, **options)


class Section(BaseModel):
    """A mapping of the input. An unknown key is an error, and one that is left empty takes its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, values: Any) -> Any:
        if isinstance(values, dict):
            return {key: value for key, value in values.items() if value is not None or key not in cls.model_fields}
        return values


class BasisFile(Section):
    """A file in place of a name, written as {file: path}."""

    file: FilePath


def _one_basis(value: Any, info: ValidationInfo, *, switch: bool) -> BasisFile | str | bool:
    if isinstance(value, dict) and list(value) == ["file"]:
        return BasisFile(file=_path(value["file"], info))
    if switch and (switched := _switch(value)) in (None, {}):
        return switched is not None
    # PySCF would parse, and evaluate, anything but a name.
    if not isinstance(value, str) or not re.fullmatch(r"[\w+*(),@ -]+", value):
        raise ValueError(f"write {'true, false, ' * switch}the name of a set, or {{file: its path}}")
    return value


def _by_atom(value: Any, info: ValidationInfo, *, switch: bool, switch_each: bool = False) -> Any:
    """A name or a file, for all atoms or for each element."""
    if isinstance(value, dict) and value and "file" not in value:
        return {str(atom): _one_basis(own, info, switch=switch_each) for atom, own in value.items()}
    return _one_basis(value, info, switch=switch)


OneBasis = BasisFile | bool | str
Basis = Annotated[
    OneBasis | dict[str, OneBasis], BeforeValidator(lambda value, info: _by_atom(value, info, switch=False))
]
FittingBasis = Annotated[
    OneBasis | dict[str, OneBasis], BeforeValidator(lambda value, info: _by_atom(value, info, switch=True))
]
Potentials = Annotated[
    OneBasis | dict[str, OneBasis],
    BeforeValidator(lambda value, info: _by_atom(value, info, switch=True, switch_each=True)),
]


def _frozen(value: Any) -> str | int | list[int]:
    return "core" if str(value).lower() == "core" else _count_or_orbitals(value)


def _weights(value: Any) -> float | list[float]:
    try:
        numbers = [float(_number(each)) for each in _listed(value)]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 <= each <= 1e9 for each in numbers):
        raise ValueError("write a number from 0 up, or a list with one for each root")
    return numbers[0] if isinstance(value, str | int | float) else numbers


def _core_or_count(value: Any) -> str | int:
    if (count := whole_number(value)) is None and str(value).lower() != "core":
        raise ValueError("write `core`, or the number of the lowest orbitals to leave uncorrelated")
    return "core" if count is None else count


def _method(value: Any) -> Any:
    switched = _switch(value)
    return {"method": switched} if isinstance(switched, str) else switched


def _named(counts: Any) -> Any:
    return {str(irrep): count for irrep, count in counts.items()} if isinstance(counts, dict) else counts


CountsByIrrep = Annotated[dict[str, Annotated[Whole, Field(ge=0, le=10_000)]], BeforeValidator(_named)]


def _start(value: Any, info: ValidationInfo) -> BasisFile | str:
    if isinstance(value, dict) and list(value) == ["file"]:
        return BasisFile(file=_path(value["file"], info))
    if not isinstance(value, str) or not re.fullmatch(r"[\w+*(),. -]{1,80}", value):
        raise ValueError("write rhf, uhf, the name of a functional, or {file: the path of a Molden file}")
    return "rhf" if value.lower() in ("rohf", "hf") else value.lower()


Weights = Annotated[float | list[float], BeforeValidator(_weights)]
Frozen = Annotated[Literal["core"] | int | list[int], BeforeValidator(_frozen), AlsoWritten(ORBITAL_LIST)]
CoreOrCount = Annotated[Literal["core"] | int, BeforeValidator(_core_or_count)]
StartingOrbitals = Annotated[BasisFile | str, BeforeValidator(_start)]
Lines = Annotated[list[str], BeforeValidator(_listed), AlsoWritten({"type": "string"})]
Switched = Annotated[T | None, BeforeValidator(_switch), AlsoWritten({"type": "boolean"})]
SwitchedOrNamed = Annotated[T | None, BeforeValidator(_method), AlsoWritten({"type": ["boolean", "string"]})]
