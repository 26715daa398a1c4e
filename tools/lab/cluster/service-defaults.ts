import type { ServiceName } from "../../../lib/platform/service/names.js";
import type { PortSupply } from "./ports.js";
import type { SettingsTree } from "./settings-tree.js";

export interface Provisions {
  /** Ports that are the cluster's until it closes. */
  readonly ports: PortSupply;
  /** 64 random hex digits, the same for one name throughout the cluster. */
  readonly secret: (name: string) => string;
  /** The cluster's own folder. */
  readonly directory: string;
}

type Defaults = (provisions: Provisions) => Promise<SettingsTree> | SettingsTree;

/** What each replica needs in its own section to run beside others on one host. */
export const SERVICE_DEFAULTS: Readonly<Record<ServiceName, Defaults>> = {
  bearer: () => ({}),

  subchannel: () => ({}),

  media: async ({ ports }) => {
    const { first, last } = await ports.range(600);
    return { ports: `${first}-${last}` };
  },

  notification: async ({ ports }) => ({
    sip: { listen: `127.0.0.1:${await ports.port()}` },
    announcements: { audio: ["0 PCMU/8000"] },
  }),

  security: ({ secret }) => ({ keyEncryptionKey: secret("key-encryption-key") }),
};
