import { MbmsError } from "../protocol/errors.js";
import { canonicalUri } from "../protocol/sip/uri.js";

/** Equal for all spellings of one group's URI. Text that is no URI stands for itself. */
export function groupKey(group: string): string {
  try {
    return canonicalUri(group);
  } catch (error) {
    if (error instanceof MbmsError) return group;
    throw error;
  }
}
