"""XMP packets. They are edited as text, so that everything else in them stays unchanged."""

import re
from html import escape, unescape

from restore_cli.files.provenance import PROGRAM

PACKET_START = (
    b'<?xpacket begin="\xef\xbb\xbf" id="W5M0MpCehiHzreSzNTczkc9d"?>'
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
)
RDF_END = b"</rdf:RDF>"
EMPTY = PACKET_START + RDF_END + b'</x:xmpmeta><?xpacket end="w"?>'
EMPTY_HISTORY = (
    b'<rdf:Description rdf:about="" xmlns:xmpMM="http://ns.adobe.com/xap/1.0/mm/">'
    b"<xmpMM:History><rdf:Seq></rdf:Seq></xmpMM:History></rdf:Description>"
)
HISTORY_END = re.compile(rb"</rdf:Seq>\s*</(?:xmp|xap)MM:History>")
EVENT = (
    b'<rdf:li xmlns:stEvt="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#" '
    b'stEvt:action="filtered" stEvt:softwareAgent="' + PROGRAM.encode() + b'" '
    b'stEvt:parameters="%s"/>'
)
OWN_EVENT = re.compile(re.escape(EVENT).replace(b"%s", b'([^"]*)'))
ATTACHMENT = rb"(?:hdrgm:\w+|G?Container:Directory|GCamera:M(?:otionPhoto|icroVideo)\w*"
ATTACHMENT += rb"|xmpNote:HasExtendedXMP)"
"""The properties that point to a gain map, a video or extended XMP elsewhere in a JPEG."""


def split_history(packet: bytes | None) -> tuple[bytes | None, tuple[str, ...]]:
    """Return the packet without our history events (None if that empties it), and those events."""
    events = tuple(unescape(text.decode("latin-1")) for text in OWN_EVENT.findall(packet or b""))
    if not packet or not events:
        return packet or None, ()
    rest = OWN_EVENT.sub(b"", packet).replace(EMPTY_HISTORY, b"")
    return None if rest == EMPTY else rest, events


def with_history(packet: bytes | None, events: tuple[str, ...]) -> bytes | None:
    """Add history events to an XMP packet. One that is not RDF in UTF-8 is left unchanged."""
    if not events:
        return packet
    packet = packet or EMPTY
    if not HISTORY_END.search(packet):
        packet = packet.replace(RDF_END, EMPTY_HISTORY + RDF_END, 1)
    items = b"".join(EVENT % escape(event).encode() for event in events)
    return HISTORY_END.sub(lambda end: items + end[0], packet, 1)


def strip_padding(packet: bytes) -> bytes:
    """Remove the white space that editors reserve at the end of a packet."""
    body, opening, last = packet.rpartition(b"<?xpacket end")
    return body.rstrip() + opening + last


def reset_orientation(packet: bytes | None) -> bytes | None:
    """Set the orientation to 1, for pixels that have already been rotated upright."""
    return packet and re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", packet)


def without_attachments(packet: bytes | None) -> bytes | None:
    """Remove the properties that match `ATTACHMENT`, for a format that lacks what they point to."""
    as_attribute = rb"\s" + ATTACHMENT + rb"""=(?:"[^"]*"|'[^']*')"""
    # An unclosed element matches to the end, or each one would start a search of its own.
    as_element = b"<(" + ATTACHMENT + rb")>.*?(?:</\1>|\Z)"
    return packet and re.sub(as_attribute + b"|" + as_element, b"", packet, flags=re.DOTALL)
