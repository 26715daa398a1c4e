import { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { Coverage } from "./coverage.js";
import { KeyCatalogue } from "./key-catalogue.js";
import { followMulticastKeys } from "./multicast-keys.js";

/** What other services own and this one follows: the bearers and their keys. The last view outlives an outage. */
export class BroadcastView {
  readonly bearers: BearerDirectory;
  readonly #listeners: (() => void)[] = [];
  #coverage: Coverage | undefined;
  #keys: KeyCatalogue | undefined;

  constructor(context: ServiceContext<unknown>) {
    this.bearers = new BearerDirectory(context);
    context.onStop(() => this.bearers.close());
    this.bearers.onChange(() => {
      this.#coverage = undefined;
      this.#changed();
    });
    followMulticastKeys(context, this.bearers, (keys) => {
      this.#keys = new KeyCatalogue(keys);
      this.#changed();
    });
  }

  get coverage(): Coverage {
    this.#coverage ??= new Coverage(this.bearers.all());
    return this.#coverage;
  }

  /** Absent until `security` has answered. */
  get keys(): KeyCatalogue | undefined {
    return this.#keys;
  }

  onChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  #changed(): void {
    for (const listener of this.#listeners) listener();
  }
}
