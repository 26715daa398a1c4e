import type { Output } from "./events.js";
import { Group } from "./group.js";
import { groupKey } from "./group-id.js";
import type { KeyStore } from "./key-store.js";

const MAX_DISCOVERED_GROUPS = 256;

/** The groups that a handset follows: a given list, or else whichever it meets. */
export class GroupTable {
  readonly #output: Output;
  readonly #keys: KeyStore;
  readonly #isMapped: (group: Group) => boolean;
  readonly #groups = new Map<string, Group>();
  #followsAll = true;

  constructor(output: Output, keys: KeyStore, isMapped: (group: Group) => boolean) {
    this.#output = output;
    this.#keys = keys;
    this.#isMapped = isMapped;
  }

  get all(): Iterable<Group> {
    return this.#groups.values();
  }

  /** Follows these groups alone, and returns those that are followed no longer. */
  set(names: readonly string[]): Group[] {
    this.#followsAll = false;
    const wanted = new Map(names.map((name) => [groupKey(name), name]));
    const left = [...this.all].filter((group) => !wanted.has(group.key));
    for (const group of left) this.#remove(group);
    for (const [key, name] of wanted) if (!this.#groups.has(key)) this.#add(name, key);
    return left;
  }

  /** The group of that name, if it is followed. */
  find(name: string): Group | undefined {
    const exact = this.#groups.get(name);
    if (exact) return exact;
    const key = groupKey(name);
    const known = this.#groups.get(key);
    if (known || !this.#followsAll) return known;
    if (this.#groups.size >= MAX_DISCOVERED_GROUPS) {
      const idle = [...this.all].find((group) => !this.#isMapped(group));
      if (!idle) return undefined;
      this.#remove(idle);
    }
    return this.#add(name, key);
  }

  #add(name: string, key: string): Group {
    const group = new Group(name, key, this.#output, this.#keys);
    this.#groups.set(key, group);
    return group;
  }

  #remove(group: Group): void {
    group.advance(Infinity);
    this.#groups.delete(group.key);
    this.#keys.forgetGroup(group.key);
  }
}
