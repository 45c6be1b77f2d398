"""Names files without naming the participant, whose name and ID exporters put in paths."""

import re
import warnings
from collections.abc import Iterable
from io import BytesIO
from pathlib import Path

from rtdecode.volumes.files import read_bytes

_PAR_NAME = re.compile(rb"Patient name[ \t]*:([^\r\n]*)")
_PERSONAL = ("PatientName", "PatientID", "PatientBirthDate", "OtherPatientIDs", "AccessionNumber")
_HEADER_BYTES = 2**17
_SHORTEST_WORD = 2


class Redactor:
    """Blanks, in any text, the names, IDs and birth dates that some files' headers hold."""

    def __init__(self, paths: Iterable[Path]) -> None:
        values = {value for path in paths for value in _personal_values(path)}
        phrases = [re.findall(r"[^\W_]+", value) for value in values]
        # A number alone, such as the end of an ID, would also blank the counters in file names.
        parts = {(word,) for words in phrases for word in words if not word.isdigit()}
        parts |= {tuple(words) for words in phrases}
        patterns = [
            r"[\W_]*".join(map(re.escape, words))
            for words in sorted(parts, key=lambda words: -len("".join(words)))
            if len("".join(words)) >= _SHORTEST_WORD
        ]
        self._pattern = re.compile("|".join(patterns) or "(?!)", re.IGNORECASE)

    def __call__(self, text: str) -> str:
        """The text with `*` for each personal detail."""
        return self._pattern.sub("*", text)


def _personal_values(path: Path) -> list[str]:
    from pydicom.filereader import read_partial

    try:
        start = read_bytes(path, _HEADER_BYTES)
        if match := _PAR_NAME.search(start[:4096]):
            return [match[1].decode("latin-1")]
        with warnings.catch_warnings(action="ignore"):
            dataset = read_partial(BytesIO(start), lambda tag, *_: tag.group > 0x10)
            return [str(dataset.get(keyword) or "") for keyword in _PERSONAL]
    except Exception:  # A file that cannot be parsed names nobody.
        return []
