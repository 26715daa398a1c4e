import type { Hearing } from "../../lib/api/generated/mcxcast/store/v1/notification.js";
import { type Bearer, Bearer_State } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { serviceKindFromProto } from "../../lib/platform/grpc/values.js";
import type { ServedUser } from "./roster/roster.js";

/** A bearer with a general purpose subchannel, and those for media alone whose Maps it carries. */
export interface Family {
  readonly head: Bearer;
  /** `head` first. */
  readonly bearers: readonly Bearer[];
}

/** The bearers that are on the air at one moment, by where they reach. */
export class Coverage {
  readonly #byName = new Map<string, Bearer>();
  readonly #byArea = new Map<string, Bearer[]>();

  constructor(bearers: readonly Bearer[]) {
    // A suspension is short, and handsets learn of it from the radio network: it cancels nothing.
    for (const bearer of bearers.filter(
      ({ state }) => state === Bearer_State.ACTIVE || state === Bearer_State.SUSPENDED,
    )) {
      this.#byName.set(bearer.name, bearer);
      for (const area of bearer.serviceAreas) {
        const place = `${serviceKindFromProto(bearer.service)} ${area}`;
        this.#byArea.set(place, [...(this.#byArea.get(place) ?? []), bearer]);
      }
    }
  }

  get(name: string): Bearer | undefined {
    return this.#byName.get(name);
  }

  /** What reaches the user's areas, by name. Without its head a bearer is of no use, and is left out. */
  familiesFor({ service, resource }: ServedUser): Family[] {
    const reaching = [
      ...new Set(resource.serviceAreas.flatMap((area) => this.#byArea.get(`${service} ${area}`) ?? [])),
    ];
    reaching.sort((a, b) => (a.name < b.name ? -1 : 1));
    return reaching
      .filter((bearer) => bearer.generalPurposeSubchannel)
      .map((head) => ({
        head,
        bearers: [head, ...reaching.filter((other) => other.generalPurposeBearer === head.name)],
      }));
  }

  /** The bearers that are still what they were when the user said that they hear them. */
  heard(hearings: readonly Hearing[]): Bearer[] {
    return hearings.flatMap(({ bearer, tmgi }) => {
      const current = this.get(bearer);
      return current?.tmgi === tmgi ? [current] : [];
    });
  }
}
