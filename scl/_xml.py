"""From a file's bytes to its XML tree. It never fetches anything and never expands an entity."""

import codecs
import re
from collections.abc import Iterator

from lxml import etree

from scl.model import SclError

Element = etree._Element
LARGEST_FILE = 100_000_000
"""In bytes."""
_MOST_TAGS = 4_000_000
_MOST_WARNINGS = 100
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_STARTS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le", b"\0<": "utf-16-be",
}  # fmt: skip
# Windows tools write the wider code page under the narrower one's name.
_WIDER = {"gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


class Warnings:
    """Faults that do not stop a file from being read, each told once."""

    def __init__(self) -> None:
        self._lines: dict[str, int | None] = {}

    def add(self, message: str, line: int | None) -> None:
        if len(self._lines) >= _MOST_WARNINGS:
            message, line = f"there are more faults than these {_MOST_WARNINGS}", None
        self._lines.setdefault(message, line)

    def __iter__(self) -> Iterator[tuple[str, int | None]]:
        return iter(self._lines.items())

    def number(self, element: Element, key: str, default: int) -> int:
        text = attribute(element, key)
        if re.fullmatch("[+-]?[0-9]{1,18}", text):
            return int(text)
        if text:
            self.add(f"{key} must be a whole number, not {text!r}, so {default} is used", line_of(element))
        return default

    def named(self, element: Element, *kinds: str, key: str = "name") -> Iterator[Element]:
        """The children that have a name."""
        for child in children(element, *kinds):
            if attribute(child, key):
                yield child
            else:
                self.add(f"{kind_of(child)} lacks the attribute {key}, so it is left out", line_of(child))


def tree(content: bytes, warnings: Warnings) -> Element:
    if len(content) > LARGEST_FILE or content.count(b"<") > _MOST_TAGS:
        raise SclError(
            f"the file is beyond the limit of {LARGEST_FILE // 10**6} MB and {_MOST_TAGS:,} tags; "
            "export only the IEDs that you need"
        )
    text = _decode(content, warnings).rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # The declaration has been heeded. Its line ends stay, so that line numbers hold.
    text = re.sub(r"\A[\s\ufeff]*(<\?xml\s[^>]*>)?", lambda head: "\n" * head[0].count("\n"), text, count=1)
    if not text.lstrip().startswith("<"):
        raise SclError("not an SCL file: it does not start with XML; export an ICD, CID, IID or SCD file", 1)
    if found := _NOT_XML.search(text):
        warnings.add("control characters are read as spaces", _line_at(text, found.start()))
        text = _NOT_XML.sub(" ", text)
    if "<!DOCTYPE" in text and (found := re.search("<!ENTITY", text)):
        if inner := re.search(r"""<!ENTITY\s+(%\s+)?[^\s<]+\s+["']""", text):
            raise SclError("XML entities are not expanded; remove the DOCTYPE", _line_at(text, inner.start()))
        warnings.add("external entities are never read", _line_at(text, found.start()))
    return _parse(text.encode(), warnings)


def _parse(content: bytes, warnings: Warnings, *, recover: bool = False) -> Element:
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True, recover=recover
    )
    try:
        return etree.fromstring(content, parser)
    except etree.XMLSyntaxError as error:
        faults = [fault for fault in parser.error_log if fault.level >= etree.ErrorLevels.ERROR]
        grave = [fault for fault in faults if fault.domain != etree.ErrorDomains.NAMESPACE]
        # The log is cut off after 100 entries, so a short one is needed to know that the rest is sound.
        if 0 < len(faults) < 100 and not grave and not recover:
            warnings.add(faults[0].message.strip(), faults[0].line)
            return _parse(content, warnings, recover=True)
        message, line = (grave[0].message.strip(), grave[0].line) if grave else (error.msg, error.lineno)
        if "Excessive depth" in message:
            raise SclError("elements are nested beyond the limit of 256 levels", line) from None
        if "XML_PARSE_HUGE" in message or "huge text" in message:
            raise SclError("a text is beyond the limit of 10 MB", line) from None
        raise SclError(f"not well-formed XML: {message}", line) from None


def _decode(content: bytes, warnings: Warnings) -> str:
    """Editors change the encoding and leave the declaration, so what the bytes show comes first."""
    marked = next((name for start, name in _STARTS.items() if content.startswith(start)), "utf-8")
    try:
        return content.decode(marked)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)""", content[:1000])
    try:
        if declared and not (name := codecs.lookup(declared[1].decode()).name).startswith(("utf", "puny")):
            return content.decode(_WIDER.get(name, name))
    except (LookupError, ValueError):
        pass
    warnings.add("some characters are not in the file's encoding and are lost; save it as UTF-8", line)
    return content.decode(marked, errors="replace")


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def children(element: Element, *kinds: str) -> Iterator[Element]:
    return element.iterchildren(*(f"{{*}}{kind}" for kind in kinds))


def kind_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def line_of(element: Element) -> int | None:
    line: object = element.sourceline
    return line if isinstance(line, int) else None


def attribute(element: Element, key: str) -> str:
    return element.get(key, "").strip()


def required(element: Element, key: str) -> str:
    if not (value := attribute(element, key)):
        raise SclError(f"{kind_of(element)} lacks the attribute {key}", line_of(element))
    return value


def flag(element: Element | None, key: str) -> bool:
    text = "" if element is None else attribute(element, key)
    return text.lower() in ("true", "1") if text else key in ("gi", "bufOvfl", "indexed")


def flags(element: Element | None, keys: tuple[str, ...]) -> frozenset[str]:
    return frozenset(key for key in keys if flag(element, key))
