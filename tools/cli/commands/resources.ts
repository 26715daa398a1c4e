import type { Command } from "commander";
import { addConnectionOptions } from "../operator/connection-options.js";
import { usageOf } from "../operator/resource-names.js";
import { VERB_GROUPS, type Verb, type VerbGroup } from "../operator/verbs.js";
import { addKeysDerive } from "./keys-derive.js";

/** `bearers`, `sessions`, `keys` and the other groups of verbs, one verb for each RPC. */
export function addResources(program: Command): void {
  for (const group of VERB_GROUPS) {
    const command = addGroup(program, group);
    if (group.command === "keys") addKeysDerive(command);
  }
}

function addGroup(parent: Command, { command: name, summary, verbs, groups = [] }: VerbGroup): Command {
  const group = parent.command(name).description(summary).helpCommand(false);
  const verbOf = new Map(verbs.map((verb) => [addVerb(group, verb), verb]));
  for (const inner of groups) addGroup(group, inner);

  // Reading the protos takes time that other commands should not pay, so only the chosen verb gets its flags.
  return group.hook("preSubcommand", async (_, command) => {
    const verb = verbOf.get(command);
    if (!verb) return;
    const [word = "-"] = group.args;
    if (word !== verb.command && !word.startsWith("-") && !verb.argument) {
      group.error(
        `error: unknown command '${word}'; want ${group.commands.map((known) => known.name()).join(", ")}`,
      );
    }
    const { addFlags } = await import("../operator/flags.js");
    addFlags(command, verb);
    addConnectionOptions(command.option("--json", "Print JSON."));
  });
}

function addVerb(group: Command, verb: Verb): Command {
  const command = group
    .command(verb.command, { isDefault: verb.command === "list" })
    .description(verb.summary);
  if (verb.argument) {
    const usage = [usageOf(verb.argument[1]), verb.choice?.toUpperCase(), "[options]"];
    command.allowExcessArguments().usage(usage.filter(Boolean).join(" "));
  }
  if (verb.example) {
    const names = [];
    for (let at: Command | null = command; at; at = at.parent) names.unshift(at.name());
    command.addHelpText("after", `\nExample:\n  ${names.join(" ")} ${verb.example}`);
  }
  return command.action(async () => {
    const { runVerb } = await import("../operator/run-verb.js");
    await runVerb(verb, command);
  });
}
