import { z } from "zod";

/** There is nothing to set: each pool follows its bearer's `subchannel_range`. */
export const settingsSchema = z.strictObject({});

export type Settings = z.output<typeof settingsSchema>;
