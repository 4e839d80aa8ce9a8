"""What a label or a cell, such as "Refused", says about a value. Words can mark a code, but never clear one."""

import re
from typing import Literal

Fate = Literal["missing", "skipped"]

SPECIAL_TAGS = (*(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"), "._")  # of Stata and SAS
SKIP_WORDS = re.compile(
    r"(not|non|in)[ -]?applicable( .*)?|(does|did) ?(not|n.?t) apply|inap+( .*)?|n\.?a\.?p|iap|n/a( .+)?"
    r"|n\.?i\.?u\.?( .*)?|(item|schedule|question) not applicable|(.* )?(not in|out of) (universe|scope)( .*)?"
    r"|not asked( .*)?|((valid|legit\w*|logical|appropriate) )?skip(ped)?|(valid|legit\w*) skip .*"
    r"|filtered( out)?|missing (by|due to) (filter|routing|skip)\w*( .*)?|trifft nicht zu|no aplica"
)
MISSING_WORDS = re.compile(
    r"refus(ed|al)( to answer)?|(do ?(not|n.?t)|does ?(not|n.?t)) know|(dk|rf|ref)([/ ](dk|rf|ref|na|refused))?"
    r"|don.?t know ?(/|or|,).*|.*(/|or) ?(refused|don.?t know)|no (answer|response|reply)|unknown|undetermined"
    r"|missing( (data|values?|or .*|by .*))?|not (ascertained|answered|stated|reported|known|available|recorded)"
    r"|prefer not to (say|answer)|declined to answer|(item |unit )?non-?response|invalid( skip)?"
    r"|can.?t (say|choose)|keine angabe|wei(ß|ss) nicht|verweigert|ne sait pas|refus|no sabe|no contesta|ns/nc"
)


def fate_of_words(text: str) -> Fate | None:
    """None if the words are not known as those of a code. A list, such as "NA; refused", must be all codes."""
    if text in SPECIAL_TAGS:
        return "missing"
    if fate := _fate_of_phrase(text):
        return fate
    phrases = [phrase for phrase in re.split(r"[;,/-]", text) if re.search(r"[^\W\d]", phrase)]
    fates = {_fate_of_phrase(phrase) for phrase in phrases if phrase.strip().upper() != "NA"}
    return fates.pop() if len(phrases) > 1 and len(fates) == 1 else None


def _fate_of_phrase(text: str) -> Fate | None:
    words = re.sub(r"^[\W\d]+|^[a-z]\. |[\s.)\]]+$", "", text.strip().lower())
    words = re.sub(r"[_:;(\s]+", " ", words)
    if SKIP_WORDS.fullmatch(words):
        return "skipped"
    return "missing" if MISSING_WORDS.fullmatch(words) else None
