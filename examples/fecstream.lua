-- A Wireshark dissector for fecstream. It knows packets by their magic, on any UDP port.
--
--     tshark -X lua_script:examples/fecstream.lua -r capture.pcap -O fecstream
--
-- It follows docs/wire-format.md, docs/live-format.md and docs/feedback-format.md. It does not
-- verify checksums, decode repair or open sealed bodies.

local fecstream = Proto("fecstream", "fecstream")

local HEADER_SIZE, SEALED = 32, 0x80
local TAG_SIZE, TRAILER_SIZE = 16, 20
local ABOUT_STREAM, ABOUT_FILES = 1, 0x46

local KINDS = {
    "Stream", "Stream mark", "File data", "Manifest", "Broadcast end",
    "Probe", "Report", "Live frame", "Window repair", "Sign of life",
}
local WISHES = { [0] = "Nothing more", "Report", "Left behind" }
local PHASES = { [0] = "Receiving", "Verified", "Failed" }

local malformed = ProtoExpert.new(
    "fecstream.malformed", "Cut short", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new(
    "fecstream.unknown", "Unknown version or kind", expert.group.UNDECODED, expert.severity.WARN)
fecstream.experts = { malformed, unknown }

-- A layout is a list of fields that lie end to end. A field's filter is fecstream.NAME.

local fields = {}

local function declare(make, name, label, ...)
    fields[name] = fields[name] or make("fecstream." .. name, label, ...)
    return fields[name]
end

local function integer(size, name, label, display, names, mask)
    local make = ProtoField["uint" .. (size > 4 and 64 or 8 * size)]
    return { size = size, declare(make, name, label, display or base.DEC, names, mask) }
end

local function flag(size, name, label, mask)
    return { size = size, declare(ProtoField.bool, name, label, 8 * size, nil, mask) }
end

local function bytes(size, name, label)
    return { size = size, is_big_endian = true, declare(ProtoField.bytes, name, label) }
end

-- Two fields in the same bytes.
local function both(first, second)
    return { size = first.size, first[1], second[1], second[2] }
end

local function big_endian(field)
    field.is_big_endian = true
    return field
end

local PREFIX = {
    integer(4, "checksum", "Checksum", base.HEX),
    bytes(2, "magic", "Magic"),
    integer(1, "version", "Version"),
}
local SESSION = {
    both(integer(1, "kind", "Kind", base.DEC, KINDS, 0x7F), flag(1, "sealed", "Sealed", SEALED)),
    integer(8, "session", "Session", base.HEX),
    integer(6, "block", "Block"),
}
local ID, K = integer(4, "id", "Symbol id"), integer(2, "k", "Source symbols (k)")
local SEED, AGE = integer(2, "seed", "Seed"), integer(2, "age", "Sender's age (ms)")
local LATENCY = both(
    integer(2, "latency", "Latency (ms)", base.DEC, nil, 0x7FFF),
    flag(2, "resent", "Sent before", 0x8000))
local CODED = { SEED, ID, K, integer(2, "repair", "Repair symbols") }
local UNCODED = { SEED, ID, K, AGE }

local FRAME = {
    both(
        integer(2, "frame.fragment", "Fragment", base.DEC, nil, 0x7FFF),
        flag(2, "frame.more", "More fragments", 0x8000)),
    integer(6, "frame.sequence", "Message sequence"),
    integer(2, "frame.length", "Payload length"),
}
local MARK = { integer(8, "mark.sequence", "Next sequence"), flag(1, "mark.ended", "Ended", 1) }
local MARK_LATENCY = { integer(2, "mark.latency", "Latency (ms)") }
local END = { flag(1, "end.cut_short", "Cut short", 1) }
local SIGN_OF_LIFE = {
    integer(1, "sign.version", "Version"),
    bytes(8, "sign.outbox", "Outbox"),
    integer(8, "sign.first", "First broadcast that it stands for"),
    integer(8, "sign.number", "Latest broadcast"),
    integer(8, "sign.revision", "Revision"),
    integer(4, "sign.outage", "Outage (s)"),
}
local PROBE = {
    integer(1, "probe.version", "Version"),
    integer(1, "probe.calls", "Calls"),
    integer(8, "probe.number", "Number"),
    integer(8, "probe.sent_at", "Sent at (us)"),
    integer(8, "probe.packets_sent", "Packets sent"),
    integer(2, "probe.round_trip", "Round trip (ms)"),
    integer(2, "probe.group_size", "Group size"),
    integer(2, "probe.spread", "Spread (ms)"),
    integer(2, "probe.alarm_loss", "Alarm loss (65,535ths)"),
    integer(2, "probe.alarm_queue", "Alarm queue (ms)"),
}
local CALL = {
    integer(8, "call.receiver", "Receiver", base.HEX),
    integer(8, "call.report", "Newest report"),
    integer(1, "call.wish", "Wish", base.DEC, WISHES),
}
local REPORT = {
    integer(1, "report.version", "Version"),
    both(
        flag(1, "report.final", "Wants no more", 1),
        both(flag(1, "report.news", "Has news", 2), flag(1, "report.overflowed", "Overflowed", 4))
    ),
    integer(8, "report.receiver", "Receiver", base.HEX),
    integer(8, "report.number", "Number"),
    integer(8, "report.probe", "Newest probe"),
    integer(8, "report.received_at", "Probe arrived at (us)"),
    integer(4, "report.held", "Held (us)"),
    integer(8, "report.packets_received", "Packets before the probe"),
    integer(4, "report.packets_since", "Packets since"),
    integer(2, "report.loss", "Loss (65,535ths)"),
    integer(2, "report.loss_packets", "Packets behind that estimate"),
    integer(1, "report.burstiness", "Burstiness (quarters)"),
    integer(2, "report.queue", "Queue (ms)"),
}
local ABOUT = integer(1, "about", "About", base.HEX, {
    [ABOUT_STREAM] = "A stream", [ABOUT_FILES] = "Files",
})
local STREAM_PROBE = {
    ABOUT,
    integer(8, "stream.oldest", "Oldest position kept"),
    integer(8, "stream.settled", "Settled before"),
    flag(1, "stream.waiting", "Waiting for progress", 1),
}
local STREAM_TIMEOUT = { integer(2, "stream.timeout", "Timeout (s)") }
local STREAM_REPORT = {
    ABOUT, integer(8, "stream.wanted", "First position wanted"), integer(4, "stream.room", "Room"),
}
local HOLE = { integer(2, "hole.skip", "Frames passed over"), integer(2, "hole.count", "Missing") }
local FILES_PROBE = {
    ABOUT, integer(2, "files.block_length", "Block length"), integer(8, "files.cursor", "Cursor"),
}
local FILES_REPORT = {
    ABOUT,
    integer(1, "files.phase", "Phase", base.DEC, PHASES),
    bytes(8, "files.station", "Station"),
    integer(8, "files.held_bytes", "Bytes held"),
}
local NEED = {
    integer(6, "need.block", "First block"),
    integer(2, "need.blocks", "Blocks"),
    integer(2, "need.symbols", "Symbols for each"),
}
local SEAL = {
    bytes(TAG_SIZE, "seal.tag", "Tag"),
    big_endian(integer(4, "seal.started", "Session start (s since 1970)")),
    bytes(8, "seal.salt", "Salt"),
    big_endian(integer(8, "seal.counter", "Counter")),
}
declare(ProtoField.bytes, "symbol", "Symbol")
declare(ProtoField.bytes, "frame.payload", "Payload")
declare(ProtoField.bytes, "seal.ciphertext", "Ciphertext")
declare(ProtoField.string, "files.problem", "Problem")
fecstream.fields = fields

-- Walks through a packet and adds what it passes to the tree. It stops where bytes are missing.

local Reader = {}
Reader.__index = Reader

function Reader:left()
    return self.is_short and 0 or self.tvb:len() - self.offset
end

-- The byte that lies `ahead` of here, if there is one.
function Reader:peek(ahead)
    return ahead < self:left() and self.tvb(self.offset + ahead, 1):uint() or nil
end

function Reader:take(size)
    if size < 0 or size > self:left() then
        self.is_short = true
    elseif size > 0 then
        self.offset = self.offset + size
        return self.tvb(self.offset - size, size)
    end
end

function Reader:read(layout, title)
    local start, tree = self.offset, self.tree
    if title and self:left() > 0 then
        tree = tree:add(self.tvb(start, 1), title)
    end
    for _, field in ipairs(layout) do
        local range = self:take(field.size)
        if not range then return end
        for _, part in ipairs(field) do
            if field.is_big_endian then tree:add(part, range) else tree:add_le(part, range) end
        end
    end
    if title then tree:set_len(self.offset - start) end
end

function Reader:read_all(layout, title)
    while self:left() > 0 do self:read(layout, title) end
end

function Reader:read_bytes(name, size)
    local range = self:take(size or self:left())
    if range then self.tree:add(fields[name], range) end
end

-- The bodies.

local function symbol(reader)
    reader:read_bytes("symbol")
end

local function frame(reader)
    local length = (reader:peek(8) or 0) + 256 * (reader:peek(9) or 0)
    reader:read(FRAME)
    reader:read_bytes("frame.payload", length)
end

local function mark(reader)
    reader:read(MARK)
    if reader:left() >= 2 then reader:read(MARK_LATENCY) end
end

local function broadcast_end(reader)
    if reader:left() > 0 then reader:read(END) end
end

local function probe(reader)
    local calls = reader:peek(1) or 0
    reader:read(PROBE)
    for _ = 1, calls do reader:read(CALL, "Call") end
    local about = reader:peek(0)
    if about == ABOUT_STREAM then
        reader:read(STREAM_PROBE)
        if reader:left() >= 2 then reader:read(STREAM_TIMEOUT) end
    end
    if about == ABOUT_FILES then reader:read(FILES_PROBE) end
end

local function report(reader)
    reader:read(REPORT)
    local about, phase = reader:peek(0), PHASES[reader:peek(1)]
    if about == ABOUT_STREAM then
        reader:read(STREAM_REPORT)
        reader:read_all(HOLE, "Hole")
    elseif about == ABOUT_FILES then
        reader:read(FILES_REPORT)
        if phase == "Failed" and reader:left() > 0 then
            local problem = reader:take(reader:left())
            reader.tree:add_packet_field(fields["files.problem"], problem, ENC_UTF_8)
        end
        reader:read_all(NEED, "Need")
    end
end

local function sign_of_life(reader)
    reader:read(SIGN_OF_LIFE)
end

local function sealed(reader)
    reader:read_bytes("seal.ciphertext", reader:left() - TAG_SIZE - TRAILER_SIZE)
    reader:read(SEAL)
end

-- For each kind, the last four fields of the header, and the body.
local FORMATS = {
    ["Stream"] = { CODED, symbol, while_open = { UNCODED, frame } },
    ["Stream mark"] = { UNCODED, mark },
    ["File data"] = { CODED, symbol },
    ["Manifest"] = { CODED, symbol },
    ["Broadcast end"] = { CODED, broadcast_end },
    ["Probe"] = { CODED, probe },
    ["Report"] = { CODED, report },
    ["Live frame"] = { { LATENCY, ID, K, AGE }, frame },
    ["Window repair"] = { { LATENCY, ID, K, CODED[4] }, symbol },
    ["Sign of life"] = { CODED, sign_of_life },
}

local function summary(tvb, kind, is_sealed)
    return string.format("%s%s, session %s, block %s, id %d", kind, is_sealed and " (sealed)" or "",
        tvb(8, 8):le_uint64():tohex(), tostring(tvb(16, 6):le_uint64()), tvb(24, 4):le_uint())
end

local function dissect(tvb, pinfo, root)
    if tvb:len() < HEADER_SIZE or tvb:raw(4, 2) ~= "fs" then return false end
    local tree = root:add(fecstream, tvb())
    local reader = setmetatable({ tvb = tvb, tree = tree, offset = 0 }, Reader)
    local version, kind_byte, k = tvb(6, 1):uint(), tvb(7, 1):uint(), tvb(28, 2):le_uint()
    local kind, is_sealed = KINDS[kind_byte % SEALED], kind_byte >= SEALED
    pinfo.cols.protocol = "fecstream"

    reader:read(PREFIX)
    if version == 1 then reader:read(SESSION) end
    if version ~= 1 or not kind then
        pinfo.cols.info = "Unknown version or kind"
        tree:add_proto_expert_info(unknown)
        return true
    end
    pinfo.cols.info = summary(tvb, kind, is_sealed)

    local format = k == 0 and FORMATS[kind].while_open or FORMATS[kind]
    local read_body = is_sealed and sealed or format[2]
    reader:read(format[1])
    local is_captured_whole = tvb:len() == tvb:reported_len()
    if is_captured_whole then read_body(reader) end
    if reader.is_short then tree:add_proto_expert_info(malformed) end
    return true
end

function fecstream.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root) and tvb:len() or 0
end

fecstream:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(fecstream)
