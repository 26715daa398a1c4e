/** Each role may do all that those before it may. */
export const ROLES = ["viewer", "call-control", "operator"] as const;

export type Role = (typeof ROLES)[number];

export function includesRole(held: Role, needed: Role): boolean {
  return ROLES.indexOf(held) >= ROLES.indexOf(needed);
}
