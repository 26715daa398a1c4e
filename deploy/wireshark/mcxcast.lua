-- Wireshark dissectors for what mcxcast sends and Wireshark cannot read:
--   mcx   MCVideo transmission control (MCV0, MCV1, MCV2), MBMS subchannel control (MCV3, MCMC) and
--         MBMS notifications (MCNC), after TS 24.581 clause 9 and TS 24.380 clause 8
--   mb2u  MB2-U (TS 29.468), where a UDP payload is a whole IP packet
-- Both find their packets on any port. Floor control (MCPT) is handed to Wireshark's own RTCP dissector.
--
-- Copy this file into the personal Lua plugins folder, or run: tshark -X lua_script:mcxcast.lua

local mcx = Proto("mcx", "MCVideo and MCPTT over MBMS")
local mb2u = Proto("mb2u", "MB2-U")
local rtcp = Dissector.get("rtcp")
local ip_by_version = { [4] = Dissector.get("ip"), [6] = Dissector.get("ipv6") }

local APP = 204
local BEARER_ANNOUNCEMENT = 3
local FIRST_LONG_FIELD_ID = 192

local registered = {}
local function field(kind, abbreviation, ...)
  local made = ProtoField[kind]("mcx." .. abbreviation, ...)
  registered[#registered + 1] = made
  return made
end

local function choice(kind, abbreviation, label, meanings)
  local by_value = {}
  for index, meaning in ipairs(meanings) do by_value[index - 1] = meaning end
  return field(kind, abbreviation, label, base.DEC, by_value)
end

local f = {
  name = field("string", "name", "Name"),
  message = field("string", "message", "Message"),
  subtype = field("uint8", "subtype", "Subtype", base.DEC),
  ack = field("bool", "ack_requested", "Acknowledgement requested", 8, nil, 0x10),
  length = field("uint16", "length", "Length in words, less one", base.DEC),
  ssrc = field("uint32", "ssrc", "SSRC", base.HEX),
  unknown = field("bytes", "unknown", "Unknown"),
  tmgi = field("bytes", "tmgi", "TMGI"),
  service_id = field("uint24", "tmgi.service_id", "MBMS service ID", base.HEX),
  mcc = field("string", "tmgi.mcc", "MCC"),
  mnc = field("string", "tmgi.mnc", "MNC"),
  subchannel = field("none", "subchannel", "MBMS Subchannel"),
  layout = field("string", "subchannel.layout", "Layout"),
  control_ssrc = field("uint32", "subchannel.control_ssrc", "Control SSRC", base.HEX),
  ipv4 = field("ipv4", "subchannel.ipv4", "Address"),
  ipv6 = field("ipv6", "subchannel.ipv6", "Address"),
  indicator = field("uint16", "indicator", "Transmission Indicator", base.HEX),
}

local streams = {}
for key, label in pairs({ video = "Video", audio = "Audio", control = "Control", fec = "FEC" }) do
  streams[key] = {
    line = field("uint8", "subchannel." .. key .. "_line", label .. " m-line", base.DEC),
    port = field("uint32", "subchannel." .. key .. "_port", label .. " port", base.DEC),
  }
end

local indicator_bits = {}
for index, key in ipairs({ "normal", "broadcast", "system", "emergency", "imminent_peril" }) do
  local label = key:gsub("_", " "):gsub("^%l", string.upper) .. " call"
  indicator_bits[index] = field("bool", "indicator." .. key, label, 16, nil, math.floor(2 ^ (16 - index)))
end

local malformed = ProtoExpert.new("mcx.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)

-- A reader adds one field's value to the tree. It returns false if the value has the wrong shape.

local function text(proto_field)
  return function(tree, value)
    tree:add(proto_field, value, value:string(ENC_UTF_8))
    return true
  end
end

local function number(proto_field, octets)
  return function(tree, value)
    return value:len() >= octets and tree:add(proto_field, value(0, octets))
  end
end

local function uri(abbreviation, label) return text(field("string", abbreviation, label)) end
local function u8(abbreviation, label) return number(field("uint8", abbreviation, label, base.DEC), 1) end
local function u16(abbreviation, label) return number(field("uint16", abbreviation, label, base.DEC), 2) end
local function ssrc(abbreviation, label) return number(field("uint32", abbreviation, label, base.HEX), 4) end

-- A value that is two values, the second of which may be missing.
local function pair(first, octets, second)
  return function(tree, value)
    return first(tree, value) and (value:len() == octets or second(tree, value(octets)))
  end
end

local function indicator(tree, value)
  if value:len() < 2 then return false end
  local item = tree:add(f.indicator, value(0, 2))
  for _, bit_field in ipairs(indicator_bits) do item:add(bit_field, value(0, 2)) end
  return true
end

-- TS 24.008 clause 10.5.6.13.
local function tmgi(tree, value)
  if value:len() ~= 3 and value:len() ~= 6 then return false end
  local item = tree:add(f.tmgi, value)
  item:add(f.service_id, value(0, 3))
  if value:len() == 6 then
    local mcc2, mcc1, mnc3, mcc3, mnc2, mnc1 = value(3, 3):bytes():tohex():match("(.)(.)(.)(.)(.)(.)")
    item:add(f.mcc, value(3, 2), mcc1 .. mcc2 .. mcc3)
    item:add(f.mnc, value(4, 2), mnc1 .. mnc2 .. (mnc3 == "F" and "" or mnc3))
  end
  return true
end

-- TS 24.581 clause 9.3.3.3 and its MCPTT counterpart. `lines` is the order of the nibbles, `media` that of
-- the ports after the control port. A value one word longer than its nibbles call for has a control SSRC.
local function subchannel(lines, media, head, may_have_ssrc)
  return function(tree, value)
    if value:len() < head then return false end
    local version = value(0, head):bitfield(4 * #lines, 4)
    local expected = head + (version == 1 and 16 or 4)
    local present = {}
    for index, key in ipairs(lines) do
      present[key] = index == 1 or value(0, 2):bitfield(4 * (index - 1), 4) > 0
      if present[key] then expected = expected + 4 end
    end
    local has_ssrc = may_have_ssrc and value:len() == expected + 4
    if version > 1 or (value:len() ~= expected and not has_ssrc) then return false end

    local item = tree:add(f.subchannel, value)
    item:add(f.layout, has_ssrc and "control-ssrc" or "published"):set_generated()
    for index, key in ipairs(lines) do
      item:add(streams[key].line, value(math.floor((index - 1) / 2), 1), value(0, 2):bitfield(4 * (index - 1), 4))
    end
    local at = head
    local function word(proto_field)
      item:add(proto_field, value(at, 4))
      at = at + 4
    end
    if present.control then word(streams.control.port) end
    if has_ssrc then word(f.control_ssrc) end
    for _, key in ipairs(media) do
      if present[key] then word(streams[key].port) end
    end
    item:add(version == 1 and f.ipv6 or f.ipv4, value(at))
    return true
  end
end

local group_id = uri("group_id", "Group ID")
local video_ssrc = ssrc("video_ssrc", "Video SSRC")
local monitoring_state = number(choice("uint8", "monitoring_state", "Monitoring State", { "inactive", "active" }), 1)
local SOURCES = { "participant", "participating function", "controlling function", "non-controlling function" }

local TRANSMISSION_FIELDS = {
  [0] = u8("priority", "Transmission Priority"),
  [1] = u16("duration", "Duration in seconds"),
  [2] = pair(u16("reject_cause", "Reject Cause"), 2, uri("reject_phrase", "Reject Phrase")),
  [3] = pair(u8("queue_position", "Queue Position"), 1, u8("queue_priority", "Queue Priority")),
  [4] = uri("transmitting_user", "Transmitting user"),
  [5] = number(choice("uint16", "permission", "Permission to Request", { "no", "yes" }), 2),
  [6] = uri("user_id", "User ID"),
  [7] = u16("queue_size", "Queue Size"),
  [8] = u16("sequence", "Message Sequence Number"),
  [9] = uri("queued_user_id", "Queued User ID"),
  [10] = number(choice("uint16", "source", "Source", SOURCES), 2),
  [12] = u8("message_type", "Message Type"),
  [13] = indicator,
  [14] = ssrc("audio_ssrc", "Audio SSRC"),
  [15] = number(choice("uint16", "result", "Result", { "rejected", "granted" }), 2),
  [16] = number(field("string", "message_name", "Message Name"), 4),
  [17] = uri("overriding_id", "Overriding ID"),
  [18] = uri("overridden_id", "Overridden ID"),
  [19] = u8("reception_priority", "Reception Priority"),
  [20] = group_id,
  [21] = uri("functional_alias", "Functional Alias"),
  [22] = number(choice("uint16", "reception_mode", "Reception Mode", { "automatic", "manual" }), 2),
  [23] = video_ssrc,
  [24] = video_ssrc,
}
local track_info = field("bytes", "track_info", "Track Info")
TRANSMISSION_FIELDS[11] = function(tree, value) return tree:add(track_info, value) end

local function transmission_control(titles)
  return { titles = titles, fields = TRANSMISSION_FIELDS, has_ack_bit = true }
end

local function subchannel_control(read_subchannel)
  return {
    titles = { [0] = "Map Group To Bearer", "Unmap Group To Bearer", "Application Paging", "Bearer Announcement" },
    -- Before TS 24.380 V13.3.0 the group had ID 3.
    fields = { [0] = read_subchannel, tmgi, group_id, group_id },
    announcement_fields = { [1] = tmgi, [3] = monitoring_state },
  }
end

local NOTIFICATIONS = {
  titles = { [0] = "Group Dynamic Data Notify" },
  fields = {
    [0] = number(choice("uint16", "status", "Status", { "emergency", "imminent peril" }), 2),
    [1] = uri("status_changing_user", "Status changing user"),
    [2] = number(choice("uint8", "call_ongoing", "Group call ongoing", { "no", "yes" }), 1),
    [3] = uri("broadcast_alias", "Group broadcast alias"),
    [4] = uri("regroup_alias", "Group regroup alias"),
    [5] = group_id,
    [20] = group_id,
  },
}

local APPS = {
  MCV0 = transmission_control({
    [0] = "Transmission Request",
    [2] = "Transmission Release",
    [3] = "Queue Position Request",
    [4] = "Receive Media Request",
    [7] = "Remote Transmission Request",
    [8] = "Remote Transmission Cancel Request",
  }),
  MCV1 = transmission_control({
    [0] = "Transmission Granted",
    [1] = "Transmission Rejected",
    [2] = "Transmission Arbitration Taken",
    [3] = "Transmission Arbitration Release",
    [4] = "Transmission Revoked",
    [5] = "Queue Position Info",
    [6] = "Media Transmission Notification",
    [7] = "Receive Media Response",
    [8] = "Media Reception Notification",
    [10] = "Transmission Cancel Request Notify",
    [11] = "Remote Transmission Response",
    [12] = "Remote Transmission Cancel Response",
    [13] = "Media Reception Override Notification",
    [14] = "Transmission End Notify",
    [15] = "Transmission Idle",
  }),
  MCV2 = transmission_control({
    [0] = "Transmission End Request",
    [1] = "Transmission End Response",
    [2] = "Media Reception End Request",
    [3] = "Media Reception End Response",
    [4] = "Transmission Control Ack",
  }),
  MCV3 = subchannel_control(subchannel({ "video", "audio", "control", "fec" }, { "video", "audio", "fec" }, 6, true)),
  MCMC = subchannel_control(subchannel({ "audio", "control" }, { "audio" }, 2, false)),
  MCNC = NOTIFICATIONS,
  MCV4 = NOTIFICATIONS,
}

mcx.fields = registered
mcx.experts = { malformed }

-- The offset of the name, if the packet is one of ours. Bearer Announcement has no SSRC before it.
local function name_offset(packet)
  if packet:len() < 8 or packet(1, 1):uint() ~= APP then return nil end
  local early = APPS[packet(4, 4):raw()]
  if early and early.announcement_fields and packet(0, 1):bitfield(3, 5) == BEARER_ANNOUNCEMENT then return 4 end
  if packet:len() >= 12 and APPS[packet(8, 4):raw()] then return 8 end
  return nil
end

local function is_floor_control(packet)
  return packet:len() >= 12 and packet(1, 1):uint() == APP and packet(8, 4):raw() == "MCPT"
end

local function dissect_fields(packet, at, readers, tree)
  local size = packet:len()
  if packet(0, 1):bitfield(2, 1) == 1 then size = size - packet(size - 1, 1):uint() end
  while at + 4 <= packet:len() and at < size do
    local id = packet(at, 1):uint()
    local length_octets = id < FIRST_LONG_FIELD_ID and 1 or 2
    local start = at + 1 + length_octets
    local length = packet(at + 1, length_octets):uint()
    if start + length > size then
      tree:add_tvb_expert_info(malformed, packet(at), "Field " .. id .. " runs past the end of the message")
      return
    elseif length > 0 and not readers[id] then
      tree:add(f.unknown, packet(start, length)):prepend_text("Field " .. id .. ", ")
    elseif length > 0 and not readers[id](tree, packet(start, length)) then
      tree:add_tvb_expert_info(malformed, packet(start, length), "Field " .. id .. " has the wrong length")
    end
    at = start + length + (4 - (start + length) % 4) % 4
  end
end

-- Returns the message's title.
local function dissect_message(packet, name_at, root)
  local name = packet(name_at, 4):raw()
  local app = APPS[name]
  local subtype = app.has_ack_bit and packet(0, 1):bitfield(4, 4) or packet(0, 1):bitfield(3, 5)
  local title = app.titles[subtype] or (name .. " subtype " .. subtype)
  local tree = root:add(mcx, packet):append_text(", " .. title)
  tree:add(f.message, packet(0, 1), title)
  tree:add(f.subtype, packet(0, 1), subtype)
  if app.has_ack_bit then tree:add(f.ack, packet(0, 1)) end
  tree:add(f.length, packet(2, 2))
  if name_at == 8 then tree:add(f.ssrc, packet(4, 4)) end
  tree:add(f.name, packet(name_at, 4))
  if app.titles[subtype] then
    local readers = subtype == BEARER_ANNOUNCEMENT and app.announcement_fields or app.fields
    dissect_fields(packet, name_at + 4, readers, tree)
  end
  return title
end

-- The RTCP packets of a datagram, or nil unless their lengths add up to it.
local function split(tvb)
  local packets, at = {}, 0
  while at + 4 <= tvb:len() and tvb(at, 1):bitfield(0, 2) == 2 do
    local octets = 4 * (tvb(at + 2, 2):uint() + 1)
    if at + octets > tvb:len() then return nil end
    packets[#packets + 1] = tvb(at, octets)
    at = at + octets
  end
  return at == tvb:len() and packets or nil
end

local function dissect_mcx(tvb, pinfo, root)
  local packets = split(tvb) or {}
  local has_ours = false
  for _, packet in ipairs(packets) do has_ours = has_ours or name_offset(packet) or is_floor_control(packet) end
  if not has_ours then return 0 end

  local titles = {}
  for _, packet in ipairs(packets) do
    local name_at = name_offset(packet)
    if name_at then
      titles[#titles + 1] = dissect_message(packet, name_at, root)
    else
      rtcp:call(packet:tvb(), pinfo, root)
    end
  end
  if #titles > 0 then
    pinfo.cols.protocol:set("MCX")
    pinfo.cols.info:set(table.concat(titles, ", "))
  end
  return tvb:len()
end

local function dissect_mb2u(tvb, pinfo, root)
  if tvb:len() < 20 then return 0 end
  local version = tvb(0, 1):bitfield(0, 4)
  local octets = version == 4 and tvb(2, 2):uint() or version == 6 and 40 + tvb(4, 2):uint()
  if octets ~= tvb:reported_len() then return 0 end
  root:add(mb2u, tvb())
  ip_by_version[version]:call(tvb, pinfo, root)
  return tvb:len()
end

for proto, dissect in pairs({ [mcx] = dissect_mcx, [mb2u] = dissect_mb2u }) do
  proto.dissector = dissect
  proto:register_heuristic("udp", function(tvb, pinfo, root) return dissect(tvb, pinfo, root) > 0 end)
  DissectorTable.get("udp.port"):add_for_decode_as(proto)
end

-- Where SDP or Decode As has already given a port to RTCP.
for name in pairs(APPS) do DissectorTable.get("rtcp.app.name"):add(name, mcx) end
