"""What a Broadcast WAV says beside its samples, and what of it a file that is made from it keeps."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from xml.etree import ElementTree

BEXT_SIZE = 602
# Within a bext chunk
DESCRIPTION, TIME_REFERENCE, VERSION, LOUDNESS = slice(0, 256), slice(338, 346), slice(346, 348), slice(412, 422)
TRACK_LINE = re.compile(rb"[a-z]TRK\d+=([^\r\n\0]*)\r?\n?")  # such as sTRK1=Vocals, in a recorder's description


@dataclass(frozen=True)
class Metadata:
    time_reference: int | None = None  # the first sample, counted from midnight
    bext: bytes = b""  # with the recording's date and time
    ixml: bytes = b""  # with its timecode rate
    channel_mask: int = 0  # which loudspeaker each channel is for

    @classmethod
    def read(cls, bext: bytes, ixml: bytes, channel_mask: int) -> "Metadata":
        stamp = int.from_bytes(bext[TIME_REFERENCE], "little") if len(bext) >= TIME_REFERENCE.stop else None
        return cls(stamp, bext, ixml, channel_mask)

    def track_names(self) -> dict[int, str]:
        """By channel: from iXML's track list, or else from the lines that recorders put in bext's description."""
        names = {}
        for number, track in enumerate(_parsed(self.ixml).iter("TRACK"), 1):
            index = track.findtext("INTERLEAVE_INDEX", "").strip()
            names[(int(index) if index.isdecimal() and len(index) < 5 else number) - 1] = track.findtext("NAME", "")
        lines = [line.decode(errors="replace") for line in TRACK_LINE.findall(self.bext[DESCRIPTION])]
        return {channel: name.strip() for channel, name in (names or dict(enumerate(lines))).items() if name.strip()}

    def later_by(self, n_samples: int) -> "Metadata":
        """For audio that starts so many samples later."""
        return (
            self
            if self.time_reference is None
            else replace(self, time_reference=max(0, self.time_reference + n_samples))
        )

    def for_other_channels(self) -> "Metadata":
        """Without what describes the original's channels."""
        root = _parsed(self.ixml)
        for element in root.findall("TRACK_LIST") + root.findall("TRACK"):
            root.remove(element)
        description = TRACK_LINE.sub(b"", self.bext[DESCRIPTION]).ljust(DESCRIPTION.stop, b"\0")
        bext = self.bext and description + self.bext[DESCRIPTION.stop :]
        return Metadata(self.time_reference, bext, _serialised(root), channel_mask=0)

    def chunks(self) -> dict[bytes, bytes]:
        """bext and iXML with this time reference. The original's loudness figures no longer hold, and are left out."""
        chunks, root = {}, _parsed(self.ixml)
        if self.time_reference is not None:
            bext = bytearray(self.bext.ljust(BEXT_SIZE, b"\0"))
            bext[TIME_REFERENCE] = (self.time_reference % 2**64).to_bytes(8, "little")
            bext[VERSION], bext[LOUDNESS] = bytes([min(bext[VERSION.start], 1), 0]), bytes(10)
            chunks[b"bext"] = bytes(bext)
            high, low = divmod(self.time_reference, 2**32)
            stamps = {
                "SPEED/TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI": high,
                "SPEED/TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO": low,
            }
            stamps |= {"BEXT/BWF_TIME_REFERENCE_HIGH": high, "BEXT/BWF_TIME_REFERENCE_LOW": low}
            for path, value in stamps.items():
                for element in root.findall(path):
                    element.text = str(value)
        return chunks | ({b"iXML": ixml} if (ixml := _serialised(root)) else {})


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
