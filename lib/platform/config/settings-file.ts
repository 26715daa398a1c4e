import { isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from "yaml";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import type { Path } from "./schema-walk.js";

export interface YamlText {
  /** Mappings, lists, text and null: no scalar has been taken for a number or a boolean. */
  readonly value: unknown;
  /** The line of a key or element, or else of the nearest one that holds it. */
  lineOf(path: Path): number | undefined;
}

/** Parses YAML. `origin` starts each error, which never quotes the text: that may hold a secret. */
export function parseYaml(text: string, origin: string): YamlText {
  const lineCounter = new LineCounter();
  const options = { schema: "failsafe", merge: true, prettyErrors: false, logLevel: "error" } as const;
  const document = parseDocument(text, { ...options, lineCounter });
  const [mistake] = [...document.errors, ...document.warnings];
  if (mistake) {
    const message =
      mistake.code === "MULTIPLE_DOCS" ? "want one YAML document" : mistake.message.split(": ")[0];
    throw new MbmsError(
      "SETTINGS_MALFORMED",
      `${origin}:${lineCounter.linePos(mistake.pos[0]).line}: ${message}`,
    );
  }
  visit(document, {
    Scalar(key, node) {
      if (key !== "key" && node.type === "PLAIN" && /^(|~|null)$/.test(String(node.value))) node.value = null;
    },
  });

  function lineOf(path: Path): number | undefined {
    let node: unknown = document.contents;
    let offset: number | undefined;
    for (const step of path) {
      if (isAlias(node)) node = node.resolve(document);
      const pair = isMap(node)
        ? node.items.find(({ key }) => isScalar(key) && key.value === step)
        : undefined;
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      const marker = pair?.key ?? node;
      if (!isNode(marker)) break;
      offset = marker.range?.[0];
    }
    return offset === undefined ? undefined : lineCounter.linePos(offset).line;
  }

  try {
    const value: unknown = document.toJS();
    // An alias inside its own anchor would make every later walk endless; this throws on one.
    JSON.stringify(value);
    return { value, lineOf };
  } catch (error) {
    throw new MbmsError("SETTINGS_MALFORMED", `${origin}: ${messageOf(error).split(/: |\n/)[0]}`);
  }
}
