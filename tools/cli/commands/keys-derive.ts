import type { Command } from "commander";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { formatFields, print, printJson } from "../output.js";

interface DeriveOptions {
  readonly key: string;
  readonly keyId: string;
  readonly rand: string;
  readonly csId: string;
  readonly user?: string;
  readonly json?: boolean;
}

export function addKeysDerive(keys: Command): void {
  keys
    .command("derive")
    .description("print the SRTP master key, salt and MKI of a key (TS 33.180); needs no cluster")
    .requiredOption("--key <hex>", "the 16-octet key")
    .requiredOption("--key-id <hex>", "its 4-octet ID, which is MIKEY's CSB ID")
    .requiredOption("--rand <hex>", "the RAND that came with it")
    .requiredOption(
      "--cs-id <n>",
      "the crypto session ID; for MCPTT and MCVideo: GMK 4 and 5, CSK or SPK 6 and 8, MuSiK or MSCCK 7 and 9",
    )
    .option("--user <uri>", "for a GMK: the sender, whose GUK-ID is then the CSB ID and ends the MKI")
    .option("--json", "print JSON")
    .action(derive);
}

async function derive(options: DeriveOptions): Promise<void> {
  const srtp = await import("../../../lib/protocol/srtp/index.js");
  if (!/^\d{1,3}$/.test(options.csId)) {
    throw new MbmsError("KEY_INVALID", "--cs-id must be a whole number from 0 to 255");
  }
  const traffic = {
    key: parseOctets("--key", options.key),
    keyId: srtp.parseKeyId(parseOctets("--key-id", options.keyId).toString("hex")),
    rand: parseOctets("--rand", options.rand),
    csId: Number(options.csId),
  };
  if (options.user !== undefined && srtp.purposeOfKeyId(traffic.keyId) !== "gmk") {
    throw new MbmsError("KEY_INVALID", "--user applies only to a GMK, whose key ID begins with 0");
  }
  const { key, salt, mki } =
    options.user === undefined
      ? srtp.deriveMaster(traffic)
      : srtp.deriveGroupMaster(traffic, srtp.deriveGukId(traffic, options.user));

  if (options.json) return printJson({ masterKey: key, masterSalt: salt, mki });
  print(
    formatFields([
      ["master key", key.toString("hex")],
      ["master salt", salt.toString("hex")],
      ["MKI", mki.toString("hex")],
    ]),
  );
}

/** The text is never quoted back: it may be a secret. */
function parseOctets(option: string, text: string): Buffer {
  const digits = text.trim().replace(/^0x|[\s:]/gi, "");
  if (!/^([0-9a-f]{2})+$/i.test(digits)) {
    throw new MbmsError("KEY_MALFORMED", `${option} must be pairs of hex digits`);
  }
  return Buffer.from(digits, "hex");
}
