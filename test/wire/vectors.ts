import { readFileSync } from "node:fs";

export interface VectorItem {
  readonly id: number;
  readonly name: string;
  readonly type: string;
  readonly value: string | number | Record<string, string | number>;
}

export interface Vector {
  readonly name: string;
  readonly service: "mcvideo" | "mcptt";
  readonly hex: string;
  readonly messages: readonly {
    readonly app: string;
    readonly message: string;
    readonly subtype: number;
    readonly ackRequested: boolean;
    readonly ssrc: number | null;
    readonly items: readonly VectorItem[];
  }[];
}

/** Datagrams assembled from the specifications, apart from our encoder. Each says what else has read it. */
export const VECTORS: readonly Vector[] = JSON.parse(
  readFileSync(new URL("rtcp-vectors.json", import.meta.url), "utf8"),
);

export function vector(name: string): Buffer {
  const found = VECTORS.find((candidate) => candidate.name === name);
  if (!found) throw new Error(`there is no vector ${name}`);
  return Buffer.from(found.hex, "hex");
}

export function hex(text: string): Buffer {
  return Buffer.from(text.replace(/\s/g, ""), "hex");
}
