import { parseIp } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";

export function invalid(message: string): MbmsError {
  return new MbmsError("BEARER_INVALID", message);
}

export function checkRange(field: string, value: number, least: number, most: number): number {
  if (!(value >= least && value <= most)) throw invalid(`${field} is ${value}, want ${least} to ${most}`);
  return value;
}

/** Runs a parser, naming the field in its complaint. */
export function checkField<T>(field: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    throw new MbmsError(error.reason, `${field}: ${error.message}`, { cause: error });
  }
}

export function checkIp(field: string, text: string): string {
  return checkField(field, () => parseIp(text));
}

/** The value, the default for 0, or an error for a value that this version does not know. */
export function checkEnum<T extends number>(field: string, value: T, known: readonly T[], fallback: T): T {
  if (value === 0) return fallback;
  if (!known.includes(value)) throw invalid(`${field} has a value that this server does not know`);
  return value;
}
