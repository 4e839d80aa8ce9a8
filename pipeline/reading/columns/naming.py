"""Which item and wave each column of a file holds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from gerbil.errors import InputError
from gerbil.spec.survey import Survey

from ..source import Wave, parse_wave

Place = tuple[str, Wave | None]  # the long name, and the wave if the column belongs to one


def spare_name(name: str, taken: Iterable[str]) -> str:
    lowered = {each.lower() for each in taken}
    while name.lower() in lowered:
        name += "_"
    return name


def match_pattern(pattern: str, names: Sequence[str]) -> dict[str, tuple[str, Wave]]:
    """The item and wave of each name that fits. Waves are numbers if any are, so `hours_worked` has none."""
    for wave in ("[0-9]+", r"[^\W_]+"):
        matches = {name: found for name in names if (found := _compile(pattern, wave).fullmatch(name))}
        places = {name: (found["name"], parse_wave(found["wave"])) for name, found in matches.items()}
        # covid_19 is no wave 19 unless some item is repeated in it.
        series = Counter(item.lower() for item, _ in places.values())
        waves = {wave for item, wave in places.values() if series[item.lower()] > 1}
        if waves:
            return {name: place for name, place in places.items() if place[1] in waves}
    return {}


def _compile(pattern: str, wave: str) -> re.Pattern[str]:
    fields = {"{name}": "(?P<name>.+?)", "{wave}": f"(?P<wave>{wave})"}
    pieces = re.split(r"(\{name\}|\{wave\})", pattern)
    return re.compile("".join(fields.get(piece, re.escape(piece)) for piece in pieces), re.IGNORECASE | re.DOTALL)


class Names:
    """Places the columns of one file after another. INCOME in one wave is the item that was income in the last."""

    def __init__(self, pattern: str | None, survey: Survey, several: bool) -> None:
        self._pattern = pattern
        self._ids = survey.ids
        self._several = several or pattern is not None
        declared = (*survey.variables, *survey.keys, survey.weight, survey.strata, *survey.cluster)
        self._spellings = {name.lower(): name for name in declared if name}

    def place(self, names: Sequence[str], wave: Wave | None, file: str, whole: bool = True) -> list[Place]:
        """`wave` is the file's, if there is a file per wave. Only the `whole` of a wide table must have waves."""
        places: list[Place] = [(name, wave) for name in names]
        if self._pattern and wave is not None:
            own = _compile(self._pattern, f"0*{re.escape(str(wave))}")
            places = [(found["name"] if (found := own.fullmatch(name)) else name, wave) for name in names]
        elif self._pattern and (whole or match_pattern(self._pattern, names)):
            places = self._place_wide(self._pattern, names, file)
        if self._several:
            alike = Counter((name.lower(), at) for name, at in places)
            distinct = {name for (name, _), count in alike.items() if count > 1}
            places = [
                (name if name.lower() in distinct else self._spellings.setdefault(name.lower(), name), at)
                for name, at in places
            ]
        for place, count in Counter(places).items():
            if count > 1:
                twins = [name for name, each in zip(names, places, strict=True) if each == place]
                raise InputError(f"{file}: the columns {twins} are all {place[0]!r} at wave {place[1]}. Rename one.")
        return places

    def _place_wide(self, pattern: str, names: Sequence[str], file: str) -> list[Place]:
        matched = match_pattern(pattern, [name for name in names if name not in self._ids])
        if not matched:
            raise InputError(
                f"input.wave_pattern {pattern!r} finds no item with two waves in {file}, whose columns begin "
                f'{", ".join(names[:8])}. Write it as the names are built: "{{name}}_w{{wave}}" for income_w1.'
            )
        items = {item.lower() for item, _ in matched.values()}
        # Each wave's copy of the id is another item.
        for clash in items & {name.lower() for name in self._ids if name in names}:
            matched = {n: (f"{i}_by_wave" if i.lower() == clash else i, w) for n, (i, w) in matched.items()}
            items.remove(clash)
        return [matched.get(name, (f"{name}_fixed" if name.lower() in items else name, None)) for name in names]
