import { MbmsError } from "../errors.js";

/** An element to write. Names are ours; text and attribute values may be anyone's. */
export interface XmlNode {
  readonly name: string;
  readonly content: string | readonly (XmlNode | undefined)[];
  readonly attributes: Readonly<Record<string, string | undefined>>;
}

/** Children and attributes that are `undefined` are left out. */
export function element(
  name: string,
  content: XmlNode["content"] = [],
  attributes: XmlNode["attributes"] = {},
): XmlNode {
  return { name, content, attributes };
}

/** An element holding the value, or nothing if there is none. */
export function optionalElement(
  name: string,
  value: string | number | boolean | undefined,
): XmlNode | undefined {
  return value === undefined ? undefined : element(name, String(value));
}

export function formatXml(root: XmlNode): Buffer {
  return Buffer.from(`<?xml version="1.0" encoding="UTF-8"?>\r\n${formatNode(root)}`);
}

function formatNode({ name, content, attributes }: XmlNode): string {
  const pairs = Object.entries(attributes).map(([key, value]) =>
    value === undefined ? "" : ` ${key}="${escape(value)}"`,
  );
  const inside =
    typeof content === "string"
      ? escape(content)
      : content.map((child) => (child ? formatNode(child) : "")).join("");
  return inside === "" ? `<${name}${pairs.join("")}/>` : `<${name}${pairs.join("")}>${inside}</${name}>`;
}

const ENTITIES: Readonly<Record<string, string>> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };

function escape(text: string): string {
  if (/[^\t\n\r\x20-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u.test(text)) {
    throw new MbmsError(
      "XML_INVALID",
      `${JSON.stringify(text.slice(0, 40))} has a character that XML cannot hold`,
    );
  }
  return text.replace(/[&<>"\t\n\r]/g, (character) => ENTITIES[character] ?? `&#${character.charCodeAt(0)};`);
}
