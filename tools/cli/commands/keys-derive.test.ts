import { Command } from "commander";
import { expect, onTestFinished, test, vi } from "vitest";
import { addKeysDerive } from "./keys-derive.js";

// The first case of mcKeyDerivationComputed in test/vectors/srtp.json.
const SPK = {
  "--key": "000102030405060708090a0b0c0d0e0f",
  "--key-id": "30000001",
  "--rand": "101112131415161718191a1b1c1d1e1f",
  "--cs-id": "6",
};
const DERIVED = {
  masterKey: "779e6a01487642a12392415040a36f73",
  masterSalt: "af9df666db57c1d4186e132a",
  mki: "30000001",
};

async function derive(changes: Record<string, string>, ...flags: string[]): Promise<string> {
  const write = vi.spyOn(process.stdout, "write").mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  const keys = new Command().exitOverride();
  addKeysDerive(keys);
  await keys.parseAsync(["derive", ...Object.entries({ ...SPK, ...changes }).flat(), ...flags], {
    from: "user",
  });
  return write.mock.calls.map(([text]) => text).join("");
}

test("prints the master key, salt and MKI", async () => {
  expect((await derive({})).match(/\w{8,}$/gm)).toEqual(Object.values(DERIVED));
});

test("takes hex as other tools print it", async () => {
  const changes = { "--key-id": "0x30000001", "--key": "00:01:02:03 04 05 06 07 08090A0B0C0D0E0F" };
  expect(JSON.parse(await derive(changes, "--json"))).toEqual(DERIVED);
});

test.each([
  { changes: { "--key": "0001" }, message: "the key has 2 octets" },
  { changes: { "--key": "secret" }, message: "--key must be pairs of hex digits" },
  { changes: { "--key-id": "300001" }, message: "8 hex digits" },
  { changes: { "--cs-id": "256" }, message: "0 to 255" },
  { changes: { "--user": "sip:alice@example.org" }, message: "only to a GMK" },
])("refuses $changes", async ({ changes, message }) => {
  await expect(derive(changes)).rejects.toThrow(message);
});
