import { formatSocketAddress, type SocketAddress } from "../protocol/address.js";
import type { FecDeclaration } from "../protocol/announcement/index.js";
import type { MediaDescription } from "../protocol/sdp/description.js";
import type { Tmgi } from "../protocol/tmgi.js";
import type { ControlWindows } from "./key-store.js";

/** An announced bearer. A Map is read with the `fec`, `media` and `secure` of the bearer that it came on. */
export interface Bearer {
  readonly tmgi: Tmgi;
  readonly windows: ControlWindows;
  generalPurpose: SocketAddress | undefined;
  fec: FecDeclaration | undefined;
  media: readonly MediaDescription[];
  secure: boolean;
  /** Whether it is joined and has been reported. */
  listening: boolean;
  answeredAtMs: number;
}

/** What cannot change under a running mapping. */
export function bearerTerms({
  generalPurpose,
  fec,
  secure,
}: Pick<Bearer, "generalPurpose" | "fec" | "secure">): string {
  const address = generalPurpose && formatSocketAddress(generalPurpose);
  return JSON.stringify([address, fec?.symbolSize, fec?.maxSourceSymbols, fec?.minBufferMs, secure]);
}
