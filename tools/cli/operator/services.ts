import { BearerServiceService } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { ClusterServiceService } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import { EdgeServiceService } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { EventServiceService } from "../../../lib/api/generated/mcxcast/v1/event.js";
import { KeyServiceService } from "../../../lib/api/generated/mcxcast/v1/key.js";
import { NotificationServiceService } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { SessionServiceService } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { SubchannelServiceService } from "../../../lib/api/generated/mcxcast/v1/subchannel.js";

/** The public API, by the names of the protos. */
export const API = {
  BearerService: BearerServiceService,
  ClusterService: ClusterServiceService,
  EdgeService: EdgeServiceService,
  EventService: EventServiceService,
  KeyService: KeyServiceService,
  NotificationService: NotificationServiceService,
  SessionService: SessionServiceService,
  SubchannelService: SubchannelServiceService,
} as const;
