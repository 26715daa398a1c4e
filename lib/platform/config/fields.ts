// Kinds of setting. Each carries a `kind`, which the generated reference shows as its type.
import { X509Certificate } from "node:crypto";
import { resolve } from "node:path";
import { createSecureContext } from "node:tls";
import { z } from "zod";
import { parseIp, parseSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { Secret } from "./secret.js";
import { surroundings } from "./surroundings.js";
import { readTextFile } from "./text-file.js";

/** A setting that is written as `In` and used as `Out`. */
export type Field<Out, In = string> = z.ZodType<Out, In>;

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

/** As `tls.connect` takes it. */
export interface ClientTls {
  readonly ca?: Buffer;
  readonly cert?: Buffer;
  readonly key?: Buffer;
  readonly servername?: string;
}

export interface ServerTls {
  readonly cert: Buffer;
  readonly key: Buffer;
  readonly clientCa?: Buffer;
}

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
/** Node's timers fire at once when given more. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Makes a transform of a function that throws MbmsError, so that one mistake does not hide the next. */
function reporting<In, Out>(convert: (input: In) => Out) {
  return (input: In, context: z.RefinementCtx): Out => {
    try {
      return convert(input);
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      context.addIssue({ code: "custom", message: error.message });
      return z.NEVER;
    }
  };
}

/** Text read by any parser that throws MbmsError. */
export function parsedText<T>(parse: (text: string) => T, kind = "text"): Field<T> {
  return z.string().meta({ kind }).transform(reporting(parse));
}

/** Reads `500ms`, `1.5s`, `2m`, `1h` or `7d` as milliseconds. */
export function parseDuration(text: string): number {
  if (text === "0") return 0;
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?) ?([a-z]+)$/.exec(text) ?? [];
  const unitMs = Object.hasOwn(UNIT_MS, unit) ? UNIT_MS[unit] : undefined;
  if (unitMs === undefined) {
    const got = JSON.stringify(text.slice(0, 40));
    throw new MbmsError("DURATION_INVALID", `${got} is not a duration with a unit, such as 500ms, 5s or 2m`);
  }
  return Math.round(Number(amount) * unitMs);
}

export interface DurationLimits {
  readonly minMs?: number;
  readonly maxMs?: number;
}

/** A duration such as `5s`, as milliseconds. */
export function duration(defaultText?: undefined, limits?: DurationLimits): Field<number>;
export function duration(defaultText: string, limits?: DurationLimits): z.ZodPrefault<Field<number>>;
export function duration(defaultText?: string, limits: DurationLimits = {}): z.ZodType<number> {
  const { minMs = 0, maxMs = MAX_TIMER_MS } = limits;
  const field = parsedText((text) => {
    const ms = parseDuration(text);
    if (ms < minMs) throw new MbmsError("DURATION_INVALID", `${text} is less than ${minMs}ms`);
    if (ms > maxMs) throw new MbmsError("DURATION_INVALID", `${text} is more than ${maxMs}ms`);
    return ms;
  }, "duration");
  return defaultText === undefined ? field : field.prefault(defaultText);
}

/** `HOST:PORT`. With `names`, the host may be a DNS name. */
export function socketAddress({ names = false } = {}): Field<SocketAddress> {
  return parsedText((text) => parseSocketAddress(text, { names }), names ? "host:port" : "IP:port");
}

export function ipAddress(): Field<string> {
  return parsedText(parseIp, "IP address");
}

export function port(): z.ZodInt {
  return z.int().min(1).max(65535);
}

/** `20000-20999`, both ends included. */
export function portRange(): Field<PortRange> {
  return parsedText((text) => {
    const [first = 0, last = 0] = (/^(\d{1,5}) ?- ?(\d{1,5})$/.exec(text) ?? []).slice(1).map(Number);
    if (first < 1 || last < first || last > 65535) {
      const got = JSON.stringify(text.slice(0, 40));
      throw new MbmsError("PORT_RANGE_INVALID", `${got} is not a range of ports, such as 20000-20999`);
    }
    return { first, last };
  }, "port range");
}

/** A path, made absolute. A relative one starts from the settings file's folder. */
export function filePath(): Field<string> {
  return parsedText((text) => resolve(surroundings().directory, text), "path");
}

type SecretSource = string | { file: string } | { env: string };

/** The text itself, `{file: PATH}` or `{env: NAME}`. */
export function secret(): Field<Secret, SecretSource> {
  const sources = [
    z.string(),
    z.strictObject({ file: z.string() }),
    z.strictObject({ env: z.string() }),
  ] as const;
  return z
    .union(sources, { error: "want text, {file: PATH} or {env: NAME}" })
    .meta({ kind: "secret" })
    .transform(reporting(readSecret));
}

function readSecret(source: SecretSource): Secret {
  const { directory, env } = surroundings();
  const filled = (text: string | undefined, what: string): Secret => {
    if (!text)
      throw new MbmsError("SECRET_INVALID", `${what} is ${text === undefined ? "not set" : "empty"}`);
    return new Secret(text);
  };
  if (typeof source === "string") return filled(source, "the secret");
  if ("env" in source) return filled(env[source.env], `the variable ${source.env}`);
  const path = resolve(directory, source.file);
  return filled(readTextFile(path).replace(/\n+$/, ""), path);
}

function pemFile(holds: "certificate" | "key"): Field<Buffer> {
  return parsedText((text) => {
    const path = resolve(surroundings().directory, text);
    const pem = Buffer.from(readTextFile(path));
    try {
      if (holds === "certificate") new X509Certificate(pem);
      else createSecureContext({ key: pem });
    } catch {
      throw new MbmsError("TLS_INVALID", `${path} holds no ${holds} in unencrypted PEM`);
    }
    return pem;
  }, "path");
}

function checkPair(cert: Buffer, key: Buffer): { cert: Buffer; key: Buffer } {
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw new MbmsError("TLS_INVALID", `keyFile does not fit certFile: ${messageOf(error)}`);
  }
  return { cert, key };
}

/** TLS towards a server, whose certificate is always verified. `{}` trusts the system's authorities. */
export function clientTls(): Field<ClientTls, unknown> {
  return z
    .strictObject({
      caFile: pemFile("certificate").optional().describe("Authorities to trust instead of the system's."),
      certFile: pemFile("certificate").optional().describe("Our certificate, if the server asks for one."),
      keyFile: pemFile("key").optional().describe("The private key of `certFile`."),
      serverName: z.string().optional().describe("The name to expect in the server's certificate."),
    })
    .transform(
      reporting(({ caFile, certFile, keyFile, serverName }) => {
        if (!certFile !== !keyFile) throw new MbmsError("TLS_INVALID", "certFile and keyFile go together");
        return {
          ...(caFile && { ca: caFile }),
          ...(certFile && keyFile && checkPair(certFile, keyFile)),
          ...(serverName && { servername: serverName }),
        };
      }),
    );
}

export function serverTls(): Field<ServerTls, unknown> {
  return z
    .strictObject({
      certFile: pemFile("certificate").describe("Our certificate, followed by its chain."),
      keyFile: pemFile("key").describe("The private key of `certFile`."),
      clientCaFile: pemFile("certificate")
        .optional()
        .describe("If set, every client must show a certificate from one of these authorities."),
    })
    .transform(
      reporting(({ certFile, keyFile, clientCaFile }) => ({
        ...checkPair(certFile, keyFile),
        ...(clientCaFile && { clientCa: clientCaFile }),
      })),
    );
}
