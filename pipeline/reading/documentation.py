"""The codebook of a long table, from what each wave's file says about each item."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gerbil.discovery.census import ValueCounts, plain
from gerbil.spec.survey import Survey, Value, Variable

from .codebook import Codebook, FileColumn, Metadata
from .columns.drift import can_hold, is_text
from .layout import Layout, Origin, by_item

FEW_LEVELS = 25
FIRST_RECODED_STAND_IN = -2_000_100_001


def item_of(origin: Origin) -> Metadata:
    return origin.sheet.items.get(origin.name, Metadata())


def separate_codes(layout: Layout) -> Layout:
    """Give a stand-in to a value that is user-missing in one wave and may be an answer in another."""
    recoded: dict[tuple[int, str], dict[float, int]] = {}
    for name, origins in by_item(layout.origins).items():
        if len({item_of(origin).user_missing for origin in origins}) == 1 or not layout.schema[name].is_numeric():
            continue
        numeric = [origin for origin in origins if origin.dtype.is_numeric()]
        spans = {span for origin in numeric for span in item_of(origin).user_missing}
        codes: dict[int, set[float]] = {}
        answers = set()
        for at, origin in enumerate(numeric):
            found = {
                v for part in origin.values() for span in spans for v in part.filter(part.is_between(*span)).unique()
            }
            codes[at] = {v for v in found if any(low <= v <= high for low, high in item_of(origin).user_missing)}
            answers |= found - codes[at]
        stand_ins = {value: FIRST_RECODED_STAND_IN - at for at, value in enumerate(sorted(answers))}
        for at, origin in enumerate(numeric if answers else ()):
            stand_ins |= {
                v: FIRST_RECODED_STAND_IN - len(stand_ins) - n for n, v in enumerate(sorted(codes[at] - set(stand_ins)))
            }
            recoded[id(origin.sheet), origin.name] = {value: stand_ins[value] for value in codes[at]}
    return replace(layout, origins=[replace(o, recoded=recoded.get((id(o.sheet), o.name), {})) for o in layout.origins])


def merge_items(layout: Layout, warnings: list[str]) -> dict[str, Metadata]:
    merged = dict.fromkeys(layout.schema, Metadata())
    for name, origins in by_item(layout.origins).items():
        items = [item_of(origin) for origin in origins]
        labels: dict[Value, str] = {}
        special: dict[int, str] = {}
        clashes = []
        for origin, item in zip(origins, items, strict=True):
            special |= {**item.special, **{code: str(plain(value)) for value, code in origin.recoded.items()}}
            for value, label in item.value_labels.items():
                key = origin.recoded.get(value, value)  # type: ignore[arg-type]
                if labels.setdefault(key, label).casefold() != label.casefold():
                    clashes.append(
                        f"{value} is {labels[key]!r} at first, but {label!r} in {origin.sheet.name}, {origin.name}"
                    )
        if clashes:
            warnings.append(
                f"The labels of {name!r} change: {clashes[0]}. If the meaning changed too, recode the file."
            )
        spans = (
            () if any(o.recoded for o in origins) else tuple(dict.fromkeys(s for i in items for s in i.user_missing))
        )
        if is_text(layout.schema[name]):
            labels = {str(value): label for value, label in labels.items()}
            spans = tuple((str(code), str(code)) for code in (*special, *(low for low, high in spans if low == high)))
            special = {}
        first = {
            key: next(filter(None, (getattr(i, key) for i in items)), None) for key in ("label", "measure", "format")
        }
        merged[name] = Metadata(**first, value_labels=labels, special=special, user_missing=spans)
    return merged


def write_codebook(
    layout: Layout,
    survey: Survey,
    pattern: str | None,
    long_items: Mapping[str, Metadata],
    census: Mapping[str, ValueCounts],
) -> Codebook:
    """`survey` is the completed one, which knows every skip code."""
    columns: dict[tuple[str, object], FileColumn] = {}
    for origin in layout.origins if layout.waves else ():
        name, dtype, long_dtype = origin.long_name, str(origin.dtype), layout.schema[origin.long_name]
        borrowed = _borrowed(survey.variables.get(name, Variable()), survey, census[name])
        is_key = name in survey.keys
        if origin.dtype != long_dtype and not is_key and not can_hold(dtype, borrowed, long_dtype):
            dtype = str(long_dtype)
        # A skip may be borrowed from another wave, so each wave's column knows the special values of all.
        own, shared = item_of(origin), long_items[name]
        labels = {code: shared.value_labels[code] for code in shared.special if code in shared.value_labels}
        item = replace(own, special=shared.special, value_labels=labels | dict(own.value_labels))
        item = item if is_text(origin.dtype) == is_text(long_dtype) or dtype != str(long_dtype) else shared
        columns.setdefault(
            (name, origin.wave), FileColumn(origin.name, name, origin.wave, dtype, str(long_dtype), item)
        )
    for name in _new_columns(survey, layout):
        for wave in layout.waves:
            own_name = pattern.replace("{wave}", str(wave)).replace("{name}", name) if pattern else name
            columns[name, wave] = FileColumn(own_name, name, wave, "", "", Metadata())
    first = layout.sheets[0]
    return Codebook(
        format=first.format,
        layout=layout.kind,
        columns=tuple(columns.values()),
        wave=survey.wave,
        waves=layout.waves,
        label=first.label,
        items={each.name: each.item for each in columns.values()} if layout.kind == "wide" else long_items,
        long_items=long_items,
    )


def _borrowed(variable: Variable, survey: Survey, tally: ValueCounts) -> Sequence[Value]:
    """The values that imputation may write into any wave: levels and skips. Quantities keep to their wave's range."""
    discrete = variable.type in ("binary", "ordinal", "categorical") or len(tally.counts) <= FEW_LEVELS
    text = any(isinstance(value, str) for value in tally.counts)
    missing = survey.missing if variable.missing is None else variable.missing
    skipped = survey.skipped if variable.skipped is None else variable.skipped
    levels = [value for value in tally.counts if value not in missing] if discrete or text else []
    extra = [*skipped, *(variable.levels or ()), *([] if variable.otherwise is None else [variable.otherwise])]
    return levels + [value for value in extra if isinstance(value, str) == text]


def _new_columns(survey: Survey, layout: Layout) -> list[str]:
    return [name for name, variable in survey.variables.items() if variable.derived and name not in layout.schema]
