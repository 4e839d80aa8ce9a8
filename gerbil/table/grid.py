"""A chunk's rows, laid out as waves by respondents."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.entries import ANSWER, AWAY, BLANK, SKIP, Entries, Mask, read_entries
from ..errors import InputError
from ..spec.expressions import parse
from ..spec.survey import Survey
from .added_waves import extended
from .boxes import Questions
from .chunking import order_waves, sortable
from .clusters import Numbers, number_clusters, per_items, share_answers
from .identifiers import id_name, respondent_key


class Grid:
    """Cell `wave * respondents + respondent` of every column. Outside panels there is one wave, called None."""

    def __init__(
        self, frame: pl.DataFrame, survey: Survey, waves: Sequence[Any] | None = None, series: Iterable[str] = ()
    ) -> None:
        """Respondents are put in order of the last wave at which one of `series` has a value, then of id."""
        self.frame, self.survey = frame, survey
        self.waves: Sequence[Any] = (None,)
        self.rows = np.arange(len(frame))[None]  # [wave, respondent]; -1 where the frame has no row
        if survey.id is not None and survey.wave is not None:
            self._lay_out(survey.wave, waves, series)
        self.shape = self.rows.shape
        self.present: Mask = (self.rows.ravel() >= 0) | survey.add_absent_waves
        self._away = np.flatnonzero(~self.present)
        self._questions = Questions(self)
        self._per, self._blanks = per_items(survey), dict[str, Mask]()

    @cached_property
    def clusters(self) -> Numbers:
        known = self.survey.cluster and set(self.survey.cluster) <= set(self.frame.columns)
        return number_clusters(self.frame, self.survey, self.rows) if known else np.zeros((0, 0, 0), np.int32)

    def _lay_out(self, wave_name: str, waves: Sequence[Any] | None, series: Iterable[str]) -> None:
        ids = sortable(self.frame.select(respondent_key(self.survey)).to_series())
        labels = sortable(self.frame.get_column(wave_name).alias(""))
        found = labels.unique().sort()
        self.waves = order_waves(found, self.frame.schema[wave_name], self.survey) if waves is None else waves
        position = {wave: k for k, wave in enumerate(self.waves)}
        if unseen := [wave for wave in found if wave not in position]:
            raise InputError(f"The wave column {wave_name!r} holds {unseen[0]!r}, a wave that the model never saw.")
        wave = np.array([position[label] for label in found])[found.search_sorted(labels).to_numpy()]
        respondent = ids.rank("dense").to_numpy().astype(np.intp) - 1
        rows = np.full((len(position), respondent.max() + 1), -1)
        rows[wave, respondent] = np.arange(len(ids))
        if len(repeated := np.flatnonzero(rows[wave, respondent] != np.arange(len(ids)))):
            row = int(repeated[0])
            raise InputError(
                f"Duplicate rows: {id_name(self.survey)!r} {ids[row]!r} appears more than once at "
                f"{wave_name!r} {labels[row]}. Keep one row for each id and wave."
            )
        answered = np.zeros(len(ids) + 1, np.bool_)
        for name in series:
            answered[:-1] |= self.frame.get_column(name).alias("").is_not_null().to_numpy()
        last = (answered[rows] * np.arange(1, len(position) + 1, dtype=np.int16)[:, None]).max(0)
        self.by_id = np.argsort(last, kind="stable")  # each respondent's rank by id
        self.rows = rows[:, self.by_id]
        self._source = pl.Series(self.rows.ravel()).cast(pl.UInt32, strict=False)

    def column(self, name: str) -> pl.Series:
        """A column as stored, cell by cell. Cells without a row are null, but for the id and the wave."""
        column = self.frame.get_column(name).alias("")
        if self.survey.wave is None:
            return column
        if name in self.survey.ids:
            return column.gather(np.tile(self.rows.max(0), self.shape[0]))
        if name == self.survey.wave:
            return pl.Series(self.waves, dtype=column.dtype).gather(np.arange(self.shape[0]).repeat(self.shape[1]))
        return column.gather(self._source)

    def read(self, name: str, imputed: bool = True) -> Entries:
        """A column's entries. A blank in a column that is never imputed has no value to wait for, like a skip."""
        keyed = name in self.survey.keys
        entries = read_entries(name, self.column(name), Survey() if keyed else self.survey)
        if not keyed and self.survey.variable(name).type == "checkbox" and entries.values.dtype != pl.Null:
            entries = self._questions.with_gaps(name, entries)
        if name in self._per and self.clusters.size:
            self._blanks[name] = (entries.state == BLANK) & self.present
            entries = share_answers(entries, self.clusters[self._per[name]], self.rows)
        if not imputed:
            if self.survey.add_absent_waves and name not in (self.survey.weight, self.survey.strata):
                entries = extended(entries, self.rows, nearest=True)
            entries.state[entries.state == BLANK] = SKIP
        entries.state[self._away] = AWAY
        return entries

    def as_given(self, name: str, entries: Entries) -> Entries:
        """The same values, but a blank that `read` filled from another member of its cluster is no answer."""
        blanks = self._blanks.get(name)
        return entries if blanks is None else Entries(entries.values, np.where(blanks, np.int8(BLANK), entries.state))

    def read_item(self, name: str) -> Entries:
        entries = self.read(name, imputed=name not in (self.survey.weight, self.survey.strata))
        if entries.values.dtype.is_float() and entries.values.is_infinite().any():
            raise InputError(f"Column {name!r} holds an infinite value. Replace it with a number or a blank.")
        if self.survey.variable(name).censored_if:
            censored = self.censored(name, entries)
            entries = entries.filled(censored, pl.Series([None]))
            entries.state[censored] = BLANK
        return entries

    def censored(self, name: str, entries: Entries) -> Mask:
        """The answers that are only a lower limit."""
        condition = parse(self.survey.variable(name).censored_if or "")
        frame = pl.DataFrame({part: self.read(part).values for part in condition.inputs})
        met = frame.with_columns(condition.expression.alias("")).get_column("").cast(pl.Boolean)
        return met.fill_null(False).to_numpy() & (entries.state == ANSWER)

    def answers_by_wave(self, entries: Entries) -> list[pl.Series]:
        answered = entries.state == ANSWER
        answers, counts = entries.values.filter(answered), np.count_nonzero(answered.reshape(self.shape), 1).tolist()
        return [answers.slice(end - count, count) for count, end in zip(counts, accumulate(counts), strict=True)]

    def first_answers(self, entries: Entries) -> tuple[NDArray[np.intp], Mask]:
        """The cell of each respondent's first answer, and whether there is one."""
        answered = (entries.state == ANSWER).reshape(self.shape)
        return answered.argmax(0) * self.shape[1] + np.arange(self.shape[1]), answered.any(0)

    def spread(self, entries: Entries) -> Entries:
        """Fill a constant item's blanks from the respondent's first answer."""
        first, seen = self.first_answers(entries)
        fillable = (entries.state == BLANK) & np.tile(seen, self.shape[0])
        return entries.filled(fillable, entries.values.gather(np.tile(first, self.shape[0])[fillable]))

    def conflicts(self, entries: Entries) -> int:
        """Respondents who gave different answers at different waves."""
        first = entries.values.gather(np.tile(self.first_answers(entries)[0], self.shape[0]))
        differs = (entries.values != first).fill_null(False).to_numpy() & (entries.state == ANSWER)
        return int(differs.reshape(self.shape).any(0).sum())

    def departures(self, entries: Entries) -> NDArray[np.int64]:
        """The counts of `Item.departures`."""
        people, answered = self.shape[1], entries.state == ANSWER
        if len(answered) <= people:
            return np.zeros(6, np.int64)
        changed, apart = (
            (entries.values[lag:] != entries.values[: len(answered) - lag]).fill_null(False).to_numpy()
            for lag in (people, 2 * people)
        )
        pairs = answered[people:] & answered[:-people]
        between, twice = pairs[people:] & pairs[:-people], changed[people:] & changed[:-people]
        cases = (pairs, changed), (between & ~apart, twice), (between & apart, twice)
        return np.array([np.count_nonzero(each) for case, departs in cases for each in (case, case & departs)])

    def output_cells(self) -> NDArray[np.intp]:
        """The cell of each output row: the frame's rows, then the added ones by id and wave."""
        rows = self.rows.ravel()
        cells = np.empty(len(self.frame), np.intp)
        cells[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        if not self.survey.add_absent_waves:
            return cells
        added = np.flatnonzero(rows < 0)
        return np.concatenate([cells, added[np.argsort(self.by_id[added % self.shape[1]], kind="stable")]])
