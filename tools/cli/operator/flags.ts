import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { type Command, Option } from "commander";
import { commentOf, hasFields, isOutputOnly, methodOf } from "./descriptors.js";
import { choicesOf } from "./values.js";
import type { Verb } from "./verbs.js";

/** A request field that can be set from the command line. */
export interface Flag {
  /** Without its hyphens in front. */
  readonly name: string;
  /** From the request down to the field. */
  readonly path: readonly DescField[];
  readonly field: DescField;
}

/** The command sets these itself. */
const MANAGED = new Set(["page_size", "page_token", "update_mask"]);

/** `--version` belongs to the program. */
const RENAMED: Readonly<Record<string, string>> = { version: "key-version" };

export function flagsOf(verb: Verb): Flag[] {
  const taken = [verb.argument?.[0], verb.choice];
  const walk = (message: DescMessage, above: readonly DescField[], prefix: string): Flag[] =>
    message.fields.flatMap((field) => {
      const path = [...above, field];
      const dotted = path.map(({ name }) => name).join(".");
      if (MANAGED.has(dotted) || taken.includes(dotted) || isOutputOnly(field)) return [];
      const name = RENAMED[dotted] ?? prefix + field.name.replaceAll("_", "-");
      if (!field.message || !hasFields(field)) return [{ name, path, field }];
      // A list of messages has no form as flags; it comes from --file.
      if (field.fieldKind === "list") return [];
      if (verb.bodies?.includes(dotted)) return walk(field.message, path, "");
      return [{ name, path, field }, ...walk(field.message, path, `${name}-`)];
    });
  return walk(methodOf(verb.rpc).input, [], "");
}

export function isUpdate(verb: Verb): boolean {
  return methodOf(verb.rpc).input.fields.some(({ name }) => name === "update_mask");
}

export function addFlags(command: Command, verb: Verb): void {
  command.configureHelp({ minWidthToWrap: 24 });
  for (const flag of flagsOf(verb)) {
    for (const option of optionsOf(flag)) {
      // Until a resource exists, it has no etag and nothing to turn off.
      const isMoot = flag.path.length > 1 && !isUpdate(verb) && (option.negate || flag.name === "etag");
      command.addOption(isMoot ? option.hideHelp() : option);
    }
  }
  if (isUpdate(verb))
    command.option("--clear <flag>", "Empty the field that this flag sets, such as fec.", collect);
  if (verb.bodies) {
    command.option(
      "-f, --file <file>",
      "Read the fields from YAML or JSON; - for standard input. Flags win.",
    );
  }
  const choice = methodOf(verb.rpc).input.fields.find(({ name }) => name === verb.choice);
  if (choice)
    command.addHelpText("after", `\n${choice.name.toUpperCase()} is one of ${choicesOf(choice).join(", ")}.`);
}

/** What the user gave for the option with this name. */
export function valueOf(command: Command, name: string): string | string[] | boolean | undefined {
  return command.getOptionValue(new Option(`--${name}`).attributeName()) as
    | string
    | string[]
    | boolean
    | undefined;
}

function optionsOf({ name, field }: Flag): Option[] {
  const help = commentOf(field).replaceAll("`", "");
  if (hasFields(field)) return [new Option(`--${name}`, help).hideHelp(!/^(mb2c|fec)$/.test(name))];
  if (field.fieldKind === "list") {
    const split = (text: string, before?: string[]): string[] =>
      // A URI may hold a comma; the one between two URIs is followed by a scheme.
      [...(before ?? []), ...text.split(text.includes(":") ? /,\s*(?=[a-z]+:)/i : /\s*,\s*/).filter(Boolean)];
    return [new Option(`--${name} <list>`, help).argParser(split)];
  }
  if (field.enum) return [new Option(`--${name} <choice>`, `${help} One of ${choicesOf(field).join(", ")}.`)];
  switch (field.scalar) {
    case ScalarType.BOOL:
      return [new Option(`--${name}`, help), new Option(`--no-${name}`, "The opposite.")];
    case ScalarType.BYTES:
      return [
        new Option(`--${name} <hex>`, help),
        new Option(
          `--${name}-file <file>`,
          "The same from a file, out of other users' sight; - for standard input.",
        ).conflicts(new Option(`--${name}`).attributeName()),
      ];
    case ScalarType.STRING:
      return [new Option(`--${name} <text>`, help)];
    default:
      return [new Option(`--${name} <${field.message?.name.toLowerCase() ?? "number"}>`, help)];
  }
}

function collect(value: string, before: readonly string[] = []): string[] {
  return [...before, ...value.split(",")];
}
