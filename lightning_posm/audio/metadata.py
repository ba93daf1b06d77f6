"""What a WAV or FLAC file says beside its samples, and what of it a file that is made from it keeps."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from xml.etree import ElementTree

BEXT_SIZE = 602
# Within a bext chunk
DESCRIPTION, TIME_REFERENCE, VERSION, LOUDNESS = slice(0, 256), slice(338, 346), slice(346, 348), slice(412, 422)
ORIGINATOR_REFERENCE, UMID = slice(288, 320), slice(348, 412)
TRACK_LINE = re.compile(rb"[a-z]TRK\d+=([^\r\n\0]*)\r?\n?")  # such as sTRK1=Vocals, in a recorder's description
# Elements of iXML
UNIQUE_IDS = {"FILE_UID", "FILE_SET", "BWF_UMID", "BWF_ORIGINATOR_REFERENCE"}
HIGH_WORDS = {"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI", "BWF_TIME_REFERENCE_HIGH"}
LOW_WORDS = {"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO", "BWF_TIME_REFERENCE_LOW"}
RATES = {"FILE_SAMPLE_RATE", "TIMESTAMP_SAMPLE_RATE"}


@dataclass(frozen=True)
class Metadata:
    time_reference: int | None = None  # the first sample, counted from midnight
    bext: bytes = b""  # with the recording's date and time
    ixml: bytes = b""  # with its timecode rate
    channel_mask: int = 0  # which loudspeaker each channel is for
    chunks: tuple[tuple[bytes, bytes], ...] = ()  # a WAV's other chunks by name, such as its markers
    tags: tuple[bytes, ...] = ()  # a FLAC's other comments, such as b"TITLE=Song"
    blocks: tuple[tuple[int, bytes], ...] = ()  # and its other blocks by type, such as a cue sheet

    @classmethod
    def of_wav(cls, bext: bytes, ixml: bytes, channel_mask: int, chunks: list[tuple[bytes, bytes]]) -> "Metadata":
        stamp = int.from_bytes(bext[TIME_REFERENCE], "little") if len(bext) >= TIME_REFERENCE.stop else None
        speed = _parsed(ixml).find("SPEED")
        if stamp is None and speed is not None:
            high, low = (speed.findtext(f"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_{word}", "") for word in ("HI", "LO"))
            if re.fullmatch(r"[0-9]{1,10} [0-9]{1,10}", f"{high.strip()} {low.strip()}"):
                stamp = int(high) * 2**32 + int(low)
        return cls(stamp, bext, ixml, channel_mask, tuple(chunks))

    def track_names(self) -> dict[int, str]:
        """Each channel's name, from iXML's track list, or else from a recorder's lines in bext's description."""
        names = {}
        for number, track in enumerate(_parsed(self.ixml).iter("TRACK"), 1):
            index = track.findtext("INTERLEAVE_INDEX", "").strip()
            names[(int(index) if index.isdecimal() and len(index) < 5 else number) - 1] = track.findtext("NAME", "")
        lines = [line.decode(errors="replace") for line in TRACK_LINE.findall(self.bext[DESCRIPTION])]
        return {channel: name.strip() for channel, name in (names or dict(enumerate(lines))).items() if name.strip()}

    def later_by(self, n_samples: int) -> "Metadata":
        """The metadata of audio that starts so many samples later. Markers would be in the wrong place there."""
        if not n_samples:
            return self
        stamp = None if self.time_reference is None else max(0, self.time_reference + n_samples)
        return replace(self, time_reference=stamp, chunks=(), blocks=())

    def moved(self, time_reference: int | None, sample_rate: int) -> "Metadata":
        """The metadata of the audio once it has been resampled, and put in another place."""
        root = _parsed(self.ixml)
        _set_text(root, RATES, sample_rate)
        _remove(root, {"SYNC_POINT_LIST"} | (HIGH_WORDS | LOW_WORDS if time_reference is None else set()))
        return replace(self, time_reference=time_reference, ixml=_serialised(root), chunks=(), blocks=())

    def for_other_channels(self) -> "Metadata":
        """The metadata without what describes the original's channels."""
        root = _parsed(self.ixml)
        _remove(root, {"TRACK_LIST", "TRACK"})
        description = TRACK_LINE.sub(b"", self.bext[DESCRIPTION]).ljust(DESCRIPTION.stop, b"\0")
        bext = self.bext and description + self.bext[DESCRIPTION.stop :]
        return Metadata(self.time_reference, bext, _serialised(root))

    def wav_chunks(self, bits: int) -> list[tuple[bytes, bytes]]:
        """The chunks of a new file. The original's loudness figures and unique IDs aren't true of it."""
        chunks, root = [], _parsed(self.ixml)
        _remove(root, UNIQUE_IDS | {"LOUDNESS"})
        _set_text(root, {"AUDIO_BIT_DEPTH"}, bits)
        if self.time_reference is not None:
            bext = bytearray(self.bext.ljust(BEXT_SIZE, b"\0"))
            bext[TIME_REFERENCE] = (self.time_reference % 2**64).to_bytes(8, "little")
            bext[VERSION] = bytes([min(bext[VERSION.start], 1), 0])
            for field in (LOUDNESS, ORIGINATOR_REFERENCE, UMID):
                bext[field] = bytes(field.stop - field.start)
            chunks.append((b"bext", bytes(bext)))
            _set_text(root, HIGH_WORDS, self.time_reference // 2**32)
            _set_text(root, LOW_WORDS, self.time_reference % 2**32)
        if ixml := _serialised(root):
            chunks.append((b"iXML", ixml))
        return [*chunks, *self.chunks]


def _set_text(root: ElementTree.Element, tags: set[str], value: int) -> None:
    for element in root.iter():
        if element.tag in tags:
            element.text = str(value)


def _remove(root: ElementTree.Element, tags: set[str]) -> None:
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if child.tag not in tags]


def _parsed(ixml: bytes) -> ElementTree.Element:
    """The BWFXML element, as far as it can be read. Recorders pad it, cut it short and leave & unescaped.

    Its declarations are dropped, so it can define no entities.
    """
    text = ixml.decode("utf-8-sig", "replace")
    first_element = re.search(r"<[A-Za-z]", text)
    body = re.sub(
        r"&(?!(#\d{1,7}|#x[0-9a-fA-F]{1,6}|amp|lt|gt|quot|apos);)",
        "&amp;",
        text[first_element.start() :] if first_element else "",
    )
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser(["start"])
    parser.feed("<BWFXML>")
    with suppress(ElementTree.ParseError):
        parser.feed(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", body))
        parser.flush() if hasattr(parser, "flush") else None
    wrapper = next(parser.read_events())[-1]
    assert isinstance(wrapper, ElementTree.Element)
    inner = wrapper.find("BWFXML")
    return wrapper if inner is None else inner


def _serialised(root: ElementTree.Element) -> bytes:
    try:
        return ElementTree.tostring(root, "UTF-8", xml_declaration=True) if len(root) else b""
    except RecursionError:  # no recorder nests so deeply
        return b""
