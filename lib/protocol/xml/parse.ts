import { TextDecoder } from "node:util";
import { SaxesParser } from "saxes";
import { MbmsError, messageOf } from "../errors.js";

const MAX_DEPTH = 32;
const MAX_ELEMENTS = 20_000;

export interface XmlElement {
  /** Without its prefix. */
  readonly name: string;
  readonly namespace: string;
  /** By local name, trimmed, without namespace declarations. */
  readonly attributes: ReadonlyMap<string, string>;
  readonly children: readonly XmlElement[];
  /** The text directly inside it, trimmed. */
  readonly text: string;
}

interface OpenElement extends XmlElement {
  readonly children: XmlElement[];
  text: string;
}

/** Reads a document in any common encoding. `charset` is the media type's. A DOCTYPE is refused. */
export function parseXml(bytes: Buffer, charset?: string): XmlElement {
  const parser = new SaxesParser({ xmlns: true });
  const open: OpenElement[] = [];
  let root: XmlElement | undefined;
  let count = 0;
  const addText = (text: string): void => {
    const element = open.at(-1);
    if (element) element.text += text;
  };
  parser.on("text", addText);
  parser.on("cdata", addText);
  parser.on("doctype", () => {
    throw new MbmsError("XML_MALFORMED", "XML with a DOCTYPE is not accepted");
  });
  parser.on("error", (error) => {
    throw new MbmsError("XML_MALFORMED", `XML is not well formed at ${error.message.slice(0, 120)}`);
  });
  parser.on("opentag", (tag) => {
    if (open.length >= MAX_DEPTH)
      throw new MbmsError("XML_TOO_LARGE", `XML nests more than ${MAX_DEPTH} deep`);
    if (++count > MAX_ELEMENTS)
      throw new MbmsError("XML_TOO_LARGE", `XML has more than ${MAX_ELEMENTS} elements`);
    const plain = Object.values(tag.attributes).filter(
      ({ name, prefix }) => name !== "xmlns" && prefix !== "xmlns",
    );
    const attributes = new Map(plain.map(({ local, value }) => [local, value.trim()]));
    const element = { name: tag.local, namespace: tag.uri, attributes, children: [], text: "" };
    open.at(-1)?.children.push(element);
    open.push(element);
    root ??= element;
  });
  parser.on("closetag", () => {
    const element = open.pop();
    if (element) element.text = element.text.trim();
  });
  // Stacks put blank lines before the declaration and C strings' NUL after the end.
  parser.write(decodeText(bytes, charset).replace(/\0$/, "").trim()).close();
  if (!root) throw new MbmsError("XML_MALFORMED", "XML has no root element");
  return root;
}

/** The children of that name, in the parent's namespace or in none. */
export function childrenNamed(parent: XmlElement | undefined, name: string): XmlElement[] {
  if (!parent) return [];
  return parent.children.filter(
    (child) => child.name === name && [parent.namespace, ""].includes(child.namespace),
  );
}

export function childNamed(parent: XmlElement | undefined, name: string): XmlElement | undefined {
  return childrenNamed(parent, name)[0];
}

/** Reads an `xs:boolean`. */
export function parseXmlBoolean(text: string, what: string): boolean {
  if (/^(true|1)$/i.test(text)) return true;
  if (/^(false|0)$/i.test(text)) return false;
  throw new MbmsError("XML_INVALID", `${what} is ${JSON.stringify(text.slice(0, 20))}, not true or false`);
}

/** The octets themselves outrank the media type, which outranks the declaration (RFC 7303 §3.2). */
function decodeText(bytes: Buffer, charset: string | undefined): string {
  const start = bytes.toString("latin1", 0, 200);
  const declared = /^\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.:-]+)/.exec(start)?.[1];
  const label =
    sniffEncoding(start) ?? [charset, declared].find((name) => name && !/^utf-?16/i.test(name)) ?? "utf-8";
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(label, { fatal: true });
  } catch {
    throw new MbmsError(
      "XML_ENCODING_UNSUPPORTED",
      `the encoding ${JSON.stringify(label.slice(0, 30))} is unknown`,
    );
  }
  try {
    return decoder.decode(bytes);
  } catch (error) {
    throw new MbmsError("XML_MALFORMED", `XML is not in ${label}: ${messageOf(error)}`);
  }
}

function sniffEncoding(start: string): string | undefined {
  if (start.startsWith("\xef\xbb\xbf")) return "utf-8";
  if (start.startsWith("\xfe\xff") || start.startsWith("\0")) return "utf-16be";
  if (start.startsWith("\xff\xfe") || start.charAt(1) === "\0") return "utf-16le";
  return undefined;
}
