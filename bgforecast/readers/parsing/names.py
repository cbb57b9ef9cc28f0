"""Headers and filter values: how they are compared, and how much of them may be stored.

A header or a cell can be somebody's name. Settings and warnings go into runs and saved models, so they keep only
words from a fixed vocabulary. Other text is stored as a digest, which still finds its column or rows.
"""

import hashlib
import re
import unicodedata
from functools import lru_cache

_WITHHELD = "withheld_"
_VOCABULARY = """
    subject subj patient participant person user pt id no nr number code record rec row index serial source device
    time timestamp datetime date day days hour hours minute minutes min mins second seconds sec ms ts dt tm t utc local
    stamp when clock elapsed since from enrol enroll enrolment enrollment start end offset zone tz unix epoch
    glucose gluc glu gl cgm cgms sgv sg bg bgl bgm cbg egv smbg mbg sensor blood sugar historic scan strip meter finger
    fingerstick stick manual calibration cal interstitial capillary libre dexcom udt fp ig isig raw filtered smoothed
    insulin ins bolus boluses basal dose doses dosage rapid fast short long slow acting pump pen injection injections
    correction corr extended normal standard automatic auto smb micro delivered delivery given taken volume commanded
    temp scheduled immediate initial humalog novolog novorapid fiasp lyumjev apidra lantus levemir tresiba toujeo nph
    carb carbs carbohydrate carbohydrates cho ch meal meals food snack breakfast lunch dinner intake input eaten net
    serving servings portion portions exchange exchanges be ke kh size wizard calories kcal activity exercise steps
    heart hr value values val level reading readings measurement result amount amt rate total sum daily mean estimated
    actual entered logged current new old other first type kind event entry data status valid flag description quality
    mg dl mgdl mmol l u iu ie e unit units g gr gram grams h per in of and or at the is has with by to for s c csii iv
    true false yes ok low high error
    zeit uhrzeit datum wert glukose blutzucker zucker bz kohlenhydrate mahlzeit einheiten menge dosis
    heure glycemie insuline glucides repas fecha hora glucosa glucemia insulina carbohidratos comida glicemia
    tijd koolhydraten
"""
_PLAIN_WORDS = frozenset(_VOCABULARY.split())


def slug(text: str | None) -> str:
    """A header without case, accents or punctuation: "Glucose (mg/dL)" is "glucose_mg_dl"."""
    plain = unicodedata.normalize("NFKD", (text or "")[:200].casefold())
    if not plain.isascii():
        plain = "".join(char for char in plain if not unicodedata.combining(char))
    return re.sub(r"[\W_]+", "_", plain).strip("_")


def squeezed(slugs: list[str]) -> list[str]:
    """Slugs without underscores, for formats that write both "Event Date Time" and "EventDateTime"."""
    return [title.replace("_", "") for title in slugs]


def words_of(text: str) -> list[str]:
    """The words of a header, also where they are run together: "CarbSize2" is carb, size and 2."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=\D)(?=\d)|(?<=\d)(?=\D)", " ", text[:200])
    return slug(spaced).split("_")


def key_of(text: str) -> str:
    """The form in which a cell or header is compared. A number keeps its sign, and 1.0 is 1."""
    text = text.strip()
    if re.fullmatch(r"-?[0-9]+([.,]0+)?", text):
        return re.sub(r"[.,]0+$", "", text)
    if text.lower() in ("yes", "no"):  # YAML reads these as true and false
        return "true" if text.lower() == "yes" else "false"
    return slug(text) or text


@lru_cache(maxsize=16_384)
def is_named(text: str, wanted: str) -> bool:
    """Whether `text` is what a setting asks for, be the setting typed or stored."""
    key = key_of(text)
    if wanted.startswith(_WITHHELD) and _digest(key) == wanted:
        return True
    return key.replace("_", "") == key_of(wanted).replace("_", "")


def storable(text: str) -> str:
    """The text as a setting that may be stored: its slug if all its words are plain ones, and else a digest."""
    if text.startswith(_WITHHELD):
        return text
    key = key_of(text)
    if _is_plain(text):
        return "_".join(words_of(text)) if key == slug(text) and key.isascii() else key
    return _digest(key)


def showable(text: str) -> str:
    """The text for a warning, with … in place of each word that is not a plain one."""
    if _is_plain(text):
        return "".join(char for char in " ".join(text[:200].split()) if char.isprintable())
    return " ".join(word if _is_plain_word(word) else "…" for word in words_of(text))


def _is_plain(text: str) -> bool:
    words = words_of(text)
    # Several numbers together may be a birth date.
    return all(map(_is_plain_word, words)) and sum(word.isdecimal() for word in words) <= 1


def _is_plain_word(word: str) -> bool:
    return word in _PLAIN_WORDS or (word.isdecimal() and len(word) <= 2)


def _digest(key: str) -> str:
    bare = key.replace("_", "")
    return _WITHHELD + hashlib.sha256(bare.encode(errors="replace")).hexdigest()[:8]
