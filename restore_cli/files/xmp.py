"""XMP packets, edited as text so that all the rest stays as it was."""

import re
from html import escape, unescape

from restore_cli.files.provenance import PROGRAM

OPENING = (
    b'<?xpacket begin="\xef\xbb\xbf" id="W5M0MpCehiHzreSzNTczkc9d"?>'
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
)
END = b"</rdf:RDF>"
EMPTY = OPENING + END + b'</x:xmpmeta><?xpacket end="w"?>'
NO_HISTORY = (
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
"""Properties that point to a gain map, a video or more XMP, elsewhere in a JPEG."""


def split(packet: bytes | None) -> tuple[bytes | None, tuple[str, ...]]:
    """The packet without this program's events, if anything else is in it; and those events."""
    events = tuple(unescape(text.decode("latin-1")) for text in OWN_EVENT.findall(packet or b""))
    if not packet or not events:
        return packet or None, ()
    rest = OWN_EVENT.sub(b"", packet).replace(NO_HISTORY, b"")
    return None if rest == EMPTY else rest, events


def with_history(packet: bytes | None, events: tuple[str, ...]) -> bytes | None:
    """The inverse of `split`. A packet that is not RDF in UTF-8 is left as it is."""
    if not events:
        return packet
    packet = packet or EMPTY
    if not HISTORY_END.search(packet):
        packet = packet.replace(END, NO_HISTORY + END, 1)
    items = b"".join(EVENT % escape(event).encode() for event in events)
    return HISTORY_END.sub(lambda end: items + end[0], packet, 1)


def unpadded(packet: bytes) -> bytes:
    """Without the room that editors leave at its end."""
    body, opening, last = packet.rpartition(b"<?xpacket end")
    return body.rstrip() + opening + last


def upright(packet: bytes | None) -> bytes | None:
    """For pixels that have been turned already."""
    return packet and re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", packet)


def without_attachments(packet: bytes | None) -> bytes | None:
    as_attribute = rb"\s" + ATTACHMENT + rb"""=(?:"[^"]*"|'[^']*')"""
    as_element = b"<(" + ATTACHMENT + rb")>.*?(?:</\1>|\Z)"  # or each open one is a search
    return packet and re.sub(as_attribute + b"|" + as_element, b"", packet, flags=re.DOTALL)
