CREATE TABLE public.adoptions (
    source text NOT NULL,
    adoption json NOT NULL
);
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.alert_tallies (
    tag text NOT NULL COLLATE pg_catalog."C",
    chip text NOT NULL COLLATE pg_catalog."C",
    fault text NOT NULL COLLATE pg_catalog."C",
    severity text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL COLLATE pg_catalog."C",
    acknowledged boolean NOT NULL,
    alerts bigint NOT NULL
);
CREATE TABLE public.alerts (
    id bigint NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    state text NOT NULL,
    acknowledged boolean NOT NULL,
    shelved_until double precision,
    fault text NOT NULL,
    severity text NOT NULL,
    confidence text NOT NULL,
    ts double precision NOT NULL,
    since double precision NOT NULL,
    cleared_at double precision,
    count integer NOT NULL,
    candidates json NOT NULL,
    settled_by json NOT NULL,
    evidence json NOT NULL,
    message text NOT NULL,
    advice text NOT NULL,
    retracted boolean DEFAULT false NOT NULL,
    verdict text
);
CREATE SEQUENCE public.alerts_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.alerts_id_seq OWNED BY public.alerts.id;
CREATE TABLE public.boards (
    device text NOT NULL COLLATE pg_catalog."C",
    reported json NOT NULL,
    operator json NOT NULL,
    board json NOT NULL
);
CREATE TABLE public.checkpoints (
    device text NOT NULL COLLATE pg_catalog."C",
    ts double precision NOT NULL,
    snapshot bytea NOT NULL
);
CREATE TABLE public.days (
    device text NOT NULL COLLATE pg_catalog."C",
    day integer NOT NULL,
    v_min double precision,
    v_mean double precision,
    v_max double precision,
    charged_mah double precision,
    hours json NOT NULL,
    state_of_charge double precision,
    capacity_mah double precision,
    state_of_health double precision,
    resistance_ohm double precision
);
CREATE TABLE public.deleted_devices (
    device text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.device_tags (
    device text NOT NULL COLLATE pg_catalog."C",
    tag text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.devices (
    id text NOT NULL COLLATE pg_catalog."C",
    shard integer NOT NULL,
    name text,
    search text NOT NULL,
    chip text NOT NULL,
    phase text NOT NULL,
    rank integer NOT NULL,
    online boolean NOT NULL,
    site text COLLATE pg_catalog."C",
    supply text,
    heard double precision,
    v_bat double precision,
    charge double precision,
    health double precision,
    empty_at double precision,
    visit_tier integer DEFAULT 99 NOT NULL,
    visit_at double precision DEFAULT '0'::double precision NOT NULL,
    visit_fault text
);
CREATE TABLE public.events (
    id bigint NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    ts double precision NOT NULL,
    type text NOT NULL,
    alert_id bigint,
    body json NOT NULL
);
CREATE SEQUENCE public.events_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.events_id_seq OWNED BY public.events.id;
CREATE TABLE public.host_clock (
    id integer NOT NULL,
    believed double precision NOT NULL,
    doubted_s double precision NOT NULL
);
CREATE TABLE public.maintenance (
    site text NOT NULL COLLATE pg_catalog."C",
    until double precision NOT NULL,
    note text NOT NULL
);
CREATE TABLE public.outbox (
    id bigint NOT NULL,
    lane text NOT NULL,
    topic text NOT NULL,
    payload bytea NOT NULL,
    retain boolean NOT NULL,
    due double precision NOT NULL
);
CREATE SEQUENCE public.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.outbox_id_seq OWNED BY public.outbox.id;
CREATE TABLE public.rejected (
    id bigint NOT NULL,
    digest text NOT NULL,
    ts double precision NOT NULL,
    topic text NOT NULL,
    reason text NOT NULL,
    payload text NOT NULL,
    count bigint NOT NULL
);
CREATE SEQUENCE public.rejected_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.rejected_id_seq OWNED BY public.rejected.id;
CREATE TABLE public.samples (
    device text NOT NULL COLLATE pg_catalog."C",
    ts double precision NOT NULL,
    v_bat double precision,
    v_prog double precision,
    v_cc double precision,
    v_temp double precision,
    v_bp double precision,
    i_bat double precision,
    t_bat double precision,
    t_amb double precision,
    chrg boolean,
    stdby boolean,
    powered boolean,
    ce boolean,
    ts_from_arrival boolean NOT NULL,
    received double precision NOT NULL,
    device_clock double precision
);
CREATE TABLE public.shards (
    id integer NOT NULL,
    uid text NOT NULL,
    epoch bigint NOT NULL,
    samples bigint NOT NULL,
    rejected bigint NOT NULL,
    listened double precision DEFAULT '0'::double precision NOT NULL
);
CREATE TABLE public.site_findings (
    site text NOT NULL COLLATE pg_catalog."C",
    cause text NOT NULL COLLATE pg_catalog."C",
    device text NOT NULL COLLATE pg_catalog."C",
    fault text,
    devices integer NOT NULL,
    since double precision NOT NULL,
    message text NOT NULL
);
CREATE TABLE public.subscriptions (
    session text NOT NULL,
    filters json NOT NULL,
    complete boolean NOT NULL
);
CREATE TABLE public.turns (
    id bigint NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    after_ts double precision NOT NULL,
    ts double precision NOT NULL,
    old_board json,
    act text,
    fault text
);
CREATE SEQUENCE public.turns_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.turns_id_seq OWNED BY public.turns.id;
CREATE TABLE public.twins (
    device text NOT NULL COLLATE pg_catalog."C",
    ts double precision NOT NULL,
    patience double precision,
    assembly_due double precision,
    assembly bytea,
    snapshot bytea NOT NULL,
    deadline double precision,
    clock bytea,
    checkpoint_due double precision,
    revise_from double precision
);
ALTER TABLE ONLY public.alerts ALTER COLUMN id SET DEFAULT nextval('public.alerts_id_seq'::regclass);
ALTER TABLE ONLY public.events ALTER COLUMN id SET DEFAULT nextval('public.events_id_seq'::regclass);
ALTER TABLE ONLY public.outbox ALTER COLUMN id SET DEFAULT nextval('public.outbox_id_seq'::regclass);
ALTER TABLE ONLY public.rejected ALTER COLUMN id SET DEFAULT nextval('public.rejected_id_seq'::regclass);
ALTER TABLE ONLY public.turns ALTER COLUMN id SET DEFAULT nextval('public.turns_id_seq'::regclass);
INSERT INTO public.alembic_version VALUES ('0003');
INSERT INTO public.alert_tallies VALUES ('', 'tp4056x', 'input_reversed', 'critical', 'active', false, 1);
INSERT INTO public.alert_tallies VALUES ('north', 'tp4056x', 'input_reversed', 'critical', 'active', false, 1);
INSERT INTO public.alert_tallies VALUES ('', 'tp4056', 'battery_deep_discharge', 'critical', 'active', true, 1);
INSERT INTO public.alerts VALUES (1, 'shed', 'active', false, 4102444800, 'input_reversed', 'critical', 'confirmed', 1797703144, 1797703024, NULL, 1, '["input_reversed"]', '[]', '[{"signal":"v_cc","value":-5.0,"unit":"V","relation":"below","limit":-0.5}]', 'The supply is connected backwards: V_CC is -5.00 V. The TP4056X survives a reversed supply.', 'Disconnect the supply and swap its leads.', false, NULL);
INSERT INTO public.alerts VALUES (2, 'barn', 'active', true, NULL, 'battery_deep_discharge', 'critical', 'confirmed', 1797702424, 1797702304, NULL, 1, '["battery_deep_discharge"]', '[]', '[{"signal":"v_bat","value":2.102,"unit":"V","relation":"below","limit":2.5}]', 'The cell fell to 2.10 V; under 2.5 V it may be damaged for good.', 'Replace the cell if it is swollen, warms up on charge or was under 2 V, and find out what ran it down. Acknowledge this alert when that is done; recharging does not clear it.', false, NULL);
INSERT INTO public.boards VALUES ('shed', '{"chip":"tp4056x","r_prog":1200.0,"name":"Shed é","tags":["north"]}', '{}', '{"chip":"tp4056x","r_prog":1200.0,"name":"Shed é","tags":["north"]}');
INSERT INTO public.boards VALUES ('barn', '{}', '{"capacity_mah":900.0}', '{"capacity_mah":900.0}');
INSERT INTO public.boards VALUES ('loft', '{}', '{}', '{}');
INSERT INTO public.device_tags VALUES ('shed', 'north');
INSERT INTO public.devices VALUES ('shed', 0, 'Shed é', 'shed
shed é', 'tp4056x', 'idle', 0, true, NULL, 'usb', 1797703684, 3.8019999999999996, 32, NULL, NULL, 0, 1797703024, 'input_reversed');
INSERT INTO public.devices VALUES ('barn', 0, NULL, 'barn
', 'tp4056', 'idle', 0, true, NULL, 'usb', 1797702964, 2.102, 0, NULL, NULL, 5, 1797702304, 'battery_deep_discharge');
INSERT INTO public.devices VALUES ('loft', 0, NULL, 'loft
', 'tp4056', 'unknown', 3, true, NULL, 'usb', NULL, NULL, NULL, NULL, NULL, 99, 0, NULL);
INSERT INTO public.events VALUES (1, 'shed', 1797702304, 'phase_changed', NULL, '{"type":"phase_changed","device":"shed","ts":"2026-12-19T17:45:04Z","phase":"cc","previous":"unknown","reason":"charging"}');
INSERT INTO public.events VALUES (2, 'shed', 1797703024, 'phase_changed', NULL, '{"type":"phase_changed","device":"shed","ts":"2026-12-19T17:57:04Z","phase":"idle","previous":"cc","reason":"switched_off"}');
INSERT INTO public.events VALUES (3, 'shed', 1797703024, 'cycle_finished', NULL, '{"type":"cycle_finished","device":"shed","ts":"2026-12-19T17:57:04Z","start":"2026-12-19T17:45:04Z","seconds":{"cc":720.0},"mah":180.0,"ended":"interrupted","v_start":3.8,"v_end":3.801,"partial":true}');
INSERT INTO public.events VALUES (4, 'shed', 1797703144, 'alert_raised', 1, '{"type":"alert_raised","device":"shed","ts":"2026-12-19T17:59:04Z","fault":"input_reversed","alert_id":1,"severity":"critical","confidence":"confirmed","candidates":["input_reversed"],"since":"2026-12-19T17:57:04Z","evidence":[{"signal":"v_cc","value":-5.0,"unit":"V","relation":"below","limit":-0.5}],"message":"The supply is connected backwards: V_CC is -5.00 V. The TP4056X survives a reversed supply.","advice":"Disconnect the supply and swap its leads.","settled_by":[]}');
INSERT INTO public.events VALUES (5, 'barn', 1797702304, 'phase_changed', NULL, '{"type":"phase_changed","device":"barn","ts":"2026-12-19T17:45:04Z","phase":"idle","previous":"unknown","reason":"switched_off"}');
INSERT INTO public.events VALUES (6, 'barn', 1797702424, 'alert_raised', 2, '{"type":"alert_raised","device":"barn","ts":"2026-12-19T17:47:04Z","fault":"battery_deep_discharge","alert_id":2,"severity":"critical","confidence":"confirmed","candidates":["battery_deep_discharge"],"since":"2026-12-19T17:45:04Z","evidence":[{"signal":"v_bat","value":2.102,"unit":"V","relation":"below","limit":2.5}],"message":"The cell fell to 2.10 V; under 2.5 V it may be damaged for good.","advice":"Replace the cell if it is swollen, warms up on charge or was under 2 V, and find out what ran it down. Acknowledge this alert when that is done; recharging does not clear it.","settled_by":[]}');
INSERT INTO public.events VALUES (7, 'shed', 1797738244.94032, 'alert_shelved', 1, '{"type":"alert_shelved","device":"shed","ts":"2026-12-20T03:44:04.940320Z","fault":"input_reversed","alert_id":1,"until":"2100-01-01T00:00:00Z","note":"later"}');
INSERT INTO public.events VALUES (8, 'barn', 1797738245.001594, 'alert_acknowledged', 2, '{"type":"alert_acknowledged","device":"barn","ts":"2026-12-20T03:44:05.001594Z","fault":"battery_deep_discharge","alert_id":2,"note":"it''s on order"}');
INSERT INTO public.events VALUES (9, 'barn', 1797738245.05412, 'board_changed', NULL, '{"type":"board_changed","device":"barn","ts":"2026-12-20T03:44:05.054120Z","board":{"capacity_mah":900.0},"previous":{"capacity_mah":null}}');
INSERT INTO public.host_clock VALUES (0, 1797738244.606239, 0);
INSERT INTO public.rejected VALUES (1, '991330cb33aa76f090a3448b17a0c17be2b10eeca89002c0a6d8ff1959d599f2', 1797738245.1337216, 'chargers/shed/telemetry', 'The JSON stops before its end; the sender''s buffer may be too small.', '{oops', 1);
INSERT INTO public.samples VALUES ('shed', 1797702304, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702364, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702424, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702484, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702544, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702604, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702664, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702724, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702784, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702844, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702904, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797702964, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797738244.7074096, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703024, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703084, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703144, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703204, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703264, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703324, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703384, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703444, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703504, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703564, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703624, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703684, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098227, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702304, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702364, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702424, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702484, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702544, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702604, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702664, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702724, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702784, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702844, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702904, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('barn', 1797702964, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738244.7098887, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703744, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738245.1216898, NULL);
INSERT INTO public.samples VALUES ('shed', 1797703804, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797738245.1216898, NULL);
INSERT INTO public.shards VALUES (0, 'b1bf9f31', 1, 38, 1, 1.0003753359997063);
INSERT INTO public.subscriptions VALUES ('chargetwin-b1bf9f31 at mqtt://127.0.0.1:45613', '["+/binary_sensor/+/state","+/sensor/+/state","+/status","+/switch/+/state","chargers/+/board","chargers/+/status","chargers/+/telemetry"]', true);
INSERT INTO public.turns VALUES (1, 'barn', 1797702964, 1797738245.001594, NULL, 'acknowledged', 'battery_deep_discharge');
INSERT INTO public.turns VALUES (2, 'barn', 1797702964, 1797738245.0541196, '{}', NULL, NULL);
INSERT INTO public.twins VALUES ('shed', 1797703684, 240, NULL, NULL, '\x7b22666f726d6174223a322c226261736973223a7b2263686970223a2274703430353678222c22666c6f61745f76223a342e322c227365745f63757272656e74223a302e392c22696e766572746564223a5b66616c73652c66616c73655d2c22656d7074795f76223a332e307d2c226d656d6f7279223a7b227365656e223a7b2270616365223a7b226c6173745f7473223a313739373730333638342e302c22636c6f636b223a313338302e302c22656c6170736564223a36302e302c2277617463686564223a36302e302c22696e74657276616c73223a5b36302e302c36302e302c36302e302c36302e302c36302e305d2c22706572696f64223a36302e307d2c2273637265656e223a7b2270726576696f7573223a7b227473223a313739373730333632342e302c22765f626174223a332e383030393939393939393939393939372c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c226c6173745f765f626174223a332e383030393939393939393939393939372c226c6173745f765f6261745f7473223a313739373730333632342e302c2266726f7a656e5f6174223a313332302e302c2266726f7a656e5f696e5f62756c6b5f6174223a313332302e302c2266726f7a656e5f6c6576656c223a302e302c22636f756e745f76223a302e303030393939393939393939393939383839392c226c6561705f76223a2d302e303030393939393939393939393939383839392c2270696e735f70726f76656e223a747275657d2c226c6573736f6e73223a7b22666c6f6f725f76223a302e302c2266756c6c5f7363616c655f76223a312e302c22737570706c795f7365656e223a747275652c22737570706c795f73696e63655f676170223a747275657d2c2264697073223a7b7d2c22627572737473223a7b7d2c226c6173745f7068617365223a2269646c65222c226c6174657374223a7b227473223a313739373730333638342e302c22765f626174223a332e383031393939393939393939393939362c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c226e6f77223a7b227473223a313739373730333632342e302c22765f626174223a332e383030393939393939393939393939372c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c22666c6f77696e67223a66616c73652c22737570706c696564223a66616c73652c22616d7073223a302e302c22766f6c7473223a7b2276616c7565223a332e383031313436373135343639333638332c22736c6f77223a332e3830313033383337313333393737372c22726177223a332e383030393939393939393939393939372c226265666f7265223a332e3830313533373935363732313031382c227261775f6e6f697365223a302e3030353830363838353737383131313733372c226e6f697365223a302e3030343338393539333034353839373535382c226368616e6765223a2d302e303030393939393939393939393939383839392c226d656d6f72795f73223a3330307d2c22737461697273223a7b226d61726b223a332e382c226d61726b65645f6174223a302e302c227374657073223a302c227374726964655f73223a302e302c226c616e64696e67223a302e302c226c616e6465645f6174223a302e302c2273756d6d6974223a302e307d2c226c6576656c223a7b2276616c7565223a302e302c22736c6f77223a302e31383037363935383637343632363331342c22726177223a302e302c226265666f7265223a302e302c227261775f6e6f697365223a302e303032383434303030343631333832323939372c226e6f697365223a302e3030323534333735313334333837363633352c226368616e6765223a302e302c226d656d6f72795f73223a3330307d7d2c2263656c6c223a7b22726573745f76223a332e3830313134343939373035393133362c2264726966745f76223a302e30303737393933333737333437323230372c226d6973735f76223a302e3030383736333031373637393932303533332c227361675f76223a2d302e30393636383236323638313336393937382c226c6173745f76223a332e383030393939393939393939393939372c22666c6f775f61223a302e302c2266616c6c223a7b22766f6c7473223a332e382c227473223a313739373730333032342e302c2273696e6365223a313739373730333032342e302c226c656773223a302c22747261696c223a5b5d7d2c226f686d73223a302e3032303833333333333333333333333333322c226f686d735f76617269616e6365223a302e303030393735313133353338353938313934332c226c656170745f6174223a302e302c226c656170745f76223a332e36352c227261696c65645f73223a302e307d2c2263686172676572223a7b227068617365223a2269646c65222c2270686173655f73696e6365223a313739373730333032342e302c22726573745f76223a332e383030393939393939393939393939372c2273746f70223a7b227068617365223a226363222c22765f626174223a332e383031313436373637313733313331342c226c6576656c223a312e302c226561726c79223a747275652c2274617065726564223a66616c73652c2264726f705f76223a302e303031313436373637313733313331353537367d7d2c22686162697473223a7b226c6f6f6b65645f6174223a313038302e302c22646179223a7b227473223a313739373730323330342e302c226174223a302e302c226c6f775f76223a332e36352c22686f75725f7473223a313739373730323330342e302c22686f75725f76223a332e36352c22726973655f76223a302e31353031353636393335333036363339362c22636c696d625f76223a302e31353031353636393335333036363339362c22636c696d625f7473223a313739373730333338342e302c226665645f73223a3634302e302c22756e6665645f73223a3732302e307d2c2263686172676573223a7b7d7d2c22616c65727473223a7b22696e7075745f7265766572736564223a7b2273696e6365223a313739373730333032342e302c227365766572697479223a22637269746963616c222c22636f6e666964656e6365223a22636f6e6669726d6564222c2263616e64696461746573223a5b22696e7075745f7265766572736564225d2c226d657373616765223a2254686520737570706c7920697320636f6e6e6563746564206261636b77617264733a20565f4343206973202d352e303020562e205468652054503430353658207375727669766573206120726576657273656420737570706c792e222c22746f6c645f7473223a313739373730333134342e307d7d2c226469617279223a5b32303830362c7b226363223a3732302e302c2269646c65223a3630302e307d2c31332c34392e3431332c332e382c332e383031393939393939393939393939362c3136352e305d7d7d', 240, NULL, 1797706564, NULL);
INSERT INTO public.twins VALUES ('barn', 1797702964, 240, NULL, NULL, '\x7b22666f726d6174223a322c226261736973223a7b2263686970223a22747034303536222c22666c6f61745f76223a342e322c2263617061636974795f6d6168223a3930302e302c22696e766572746564223a5b66616c73652c66616c73655d2c22656d7074795f76223a332e307d2c226d656d6f7279223a7b227365656e223a7b2270616365223a7b226c6173745f7473223a313739373730323936342e302c22636c6f636b223a3636302e302c22656c6170736564223a36302e302c2277617463686564223a36302e302c22696e74657276616c73223a5b36302e302c36302e302c36302e302c36302e302c36302e305d2c22706572696f64223a36302e307d2c2273637265656e223a7b2270726576696f7573223a7b227473223a313739373730323930342e302c22765f626174223a322e3130312c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c226c6173745f765f626174223a322e3130312c226c6173745f765f6261745f7473223a313739373730323930342e302c2266726f7a656e5f6174223a3630302e302c2266726f7a656e5f696e5f62756c6b5f6174223a3630302e302c2266726f7a656e5f6c6576656c223a302e302c22636f756e745f76223a302e303030393939393939393939393939383839392c226c6561705f76223a2d302e303030393939393939393939393939383839397d2c226c6573736f6e73223a7b22666c6f6f725f76223a302e307d2c2264697073223a7b7d2c22627572737473223a7b7d2c226c6173745f7068617365223a2269646c65222c226c6174657374223a7b227473223a313739373730323936342e302c22765f626174223a322e3130322c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c226e6f77223a7b227473223a313739373730323930342e302c22765f626174223a322e3130312c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c22666c6f77696e67223a66616c73652c22737570706c696564223a66616c73652c22766f6c7473223a7b2276616c7565223a322e3130313134363339373636313538352c22736c6f77223a322e313030393733323834343633393731372c22726177223a322e3130312c226265666f7265223a322e313031353336373931343235383131342c227261775f6e6f697365223a302e3030373535393338323137393638373437382c226e6f697365223a302e3030353731343335353830333634313834332c226368616e6765223a2d302e303030393939393939393939393939383839392c226d656d6f72795f73223a3330307d2c22737461697273223a7b226d61726b223a322e312c226d61726b65645f6174223a302e302c227374657073223a302c227374726964655f73223a302e302c226c616e64696e67223a302e302c226c616e6465645f6174223a302e302c2273756d6d6974223a302e307d2c226c6576656c223a7b2276616c7565223a302e302c22736c6f77223a302e302c22726177223a302e302c226265666f7265223a302e302c227261775f6e6f697365223a302e3030333637353435393435333132352c226e6f697365223a302e3030333238373433303837343239323638312c226368616e6765223a302e302c226d656d6f72795f73223a3330307d7d2c2263656c6c223a7b22726573745f76223a322e313031343630393730323135313635342c2264726966745f76223a2d302e30303032333034323838303533313133323538372c226d6973735f76223a302e303030363834343138323932373431373033342c227361675f76223a302e302c226c6173745f76223a322e3130312c22666c6f775f61223a302e302c2266616c6c223a7b22766f6c7473223a322e312c227473223a313739373730323330342e302c2273696e6365223a313739373730323330342e302c226c656773223a302c22747261696c223a5b5d7d2c226c656170745f6174223a302e302c226c656170745f76223a322e312c227261696c65645f73223a302e307d2c2263686172676572223a7b227068617365223a2269646c65222c2270686173655f73696e6365223a313739373730323330342e302c22726573745f76223a322e3130317d2c22686162697473223a7b226c6f6f6b65645f6174223a3336302e302c22646179223a7b227473223a313739373730323330342e302c226174223a302e302c226c6f775f76223a322e312c22686f75725f7473223a313739373730323330342e302c22686f75725f76223a322e312c22726973655f76223a302e303031353032383837363634353433353339362c22636c696d625f76223a302e303031353032383837363634353433353339362c22636c696d625f7473223a313739373730323636342e302c22756e6665645f73223a3634302e307d2c2263686172676573223a7b7d7d2c22616c65727473223a7b22626174746572795f646565705f646973636861726765223a7b2273696e6365223a313739373730323330342e302c227365766572697479223a22637269746963616c222c22636f6e666964656e6365223a22636f6e6669726d6564222c2263616e64696461746573223a5b22626174746572795f646565705f646973636861726765225d2c226d657373616765223a225468652063656c6c2066656c6c20746f20322e313020563b20756e64657220322e352056206974206d61792062652064616d6167656420666f7220676f6f642e222c2261636b6e6f776c6564676564223a747275652c22746f6c645f7473223a313739373730323432342e302c22666967757265223a322e3130327d7d2c226469617279223a5b32303830362c7b2269646c65223a3630302e307d2c372c31342e3730372c322e312c322e3130322c6e756c6c5d7d7d', 240, NULL, 1797703564, NULL);
INSERT INTO public.twins VALUES ('loft', -1, NULL, 1797738251.1226203, '\x7b226e756d62657273223a7b22765f626174223a5b332e372c313739373733383234352e313232363230332c302e305d7d2c226761746865726564223a5b22765f626174225d2c226f70656e6564223a313739373733383234352e313232363230332c226c6174657374223a313739373733383234352e313232363230337d', '\x7b22666f726d6174223a322c226261736973223a7b2263686970223a22747034303536222c22666c6f61745f76223a342e322c22696e766572746564223a5b66616c73652c66616c73655d2c22656d7074795f76223a332e307d2c226d656d6f7279223a7b227365656e223a7b2270616365223a7b7d2c2273637265656e223a7b7d2c226c6573736f6e73223a7b7d2c2264697073223a7b7d2c22627572737473223a7b7d2c226e6f77223a7b227473223a302e307d7d2c2263656c6c223a7b7d2c2263686172676572223a7b7d2c22686162697473223a7b2263686172676573223a7b7d7d7d7d', NULL, NULL, NULL, NULL);
SELECT pg_catalog.setval('public.alerts_id_seq', 2, true);
SELECT pg_catalog.setval('public.events_id_seq', 9, true);
SELECT pg_catalog.setval('public.outbox_id_seq', 17, true);
SELECT pg_catalog.setval('public.rejected_id_seq', 1, true);
SELECT pg_catalog.setval('public.turns_id_seq', 2, true);
ALTER TABLE ONLY public.adoptions
    ADD CONSTRAINT adoptions_pkey PRIMARY KEY (source);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.alert_tallies
    ADD CONSTRAINT alert_tallies_pkey PRIMARY KEY (tag, chip, fault, severity, state, acknowledged);
ALTER TABLE ONLY public.alerts
    ADD CONSTRAINT alerts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.boards
    ADD CONSTRAINT boards_pkey PRIMARY KEY (device);
ALTER TABLE ONLY public.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (device, ts);
ALTER TABLE ONLY public.days
    ADD CONSTRAINT days_pkey PRIMARY KEY (device, day);
ALTER TABLE ONLY public.deleted_devices
    ADD CONSTRAINT deleted_devices_pkey PRIMARY KEY (device);
ALTER TABLE ONLY public.device_tags
    ADD CONSTRAINT device_tags_pkey PRIMARY KEY (device, tag);
ALTER TABLE ONLY public.devices
    ADD CONSTRAINT devices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.host_clock
    ADD CONSTRAINT host_clock_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.maintenance
    ADD CONSTRAINT maintenance_pkey PRIMARY KEY (site);
ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.rejected
    ADD CONSTRAINT rejected_digest_key UNIQUE (digest);
ALTER TABLE ONLY public.rejected
    ADD CONSTRAINT rejected_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.samples
    ADD CONSTRAINT samples_pkey PRIMARY KEY (device, ts);
ALTER TABLE ONLY public.shards
    ADD CONSTRAINT shards_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.site_findings
    ADD CONSTRAINT site_findings_pkey PRIMARY KEY (site, cause, device);
ALTER TABLE ONLY public.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (session);
ALTER TABLE ONLY public.turns
    ADD CONSTRAINT turns_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.twins
    ADD CONSTRAINT twins_pkey PRIMARY KEY (device);
CREATE INDEX alerts_active ON public.alerts USING btree (state, ts, id, acknowledged, severity, fault, device) WHERE (state = 'active'::text);
CREATE INDEX alerts_by_device ON public.alerts USING btree (device, fault, id);
CREATE INDEX alerts_by_fault ON public.alerts USING btree (fault, ts, id, state, acknowledged, severity);
CREATE INDEX alerts_by_severity ON public.alerts USING btree (severity, ts, id, state, acknowledged);
CREATE INDEX alerts_by_time ON public.alerts USING btree (ts, id, state, acknowledged);
CREATE INDEX alerts_closed ON public.alerts USING btree (fault, verdict) WHERE (verdict IS NOT NULL);
CREATE INDEX alerts_shelved ON public.alerts USING btree (shelved_until) WHERE (shelved_until IS NOT NULL);
CREATE INDEX device_tags_by_tag ON public.device_tags USING btree (tag, device);
CREATE INDEX devices_by_chip ON public.devices USING btree (chip, rank, id);
CREATE INDEX devices_by_phase ON public.devices USING btree (phase, rank, id);
CREATE INDEX devices_by_rank ON public.devices USING btree (rank, id, online, search);
CREATE INDEX devices_by_site ON public.devices USING btree (site, rank, id, online);
CREATE INDEX devices_to_visit ON public.devices USING btree (visit_tier, visit_at, id);
CREATE INDEX events_by_alert ON public.events USING btree (alert_id, id);
CREATE INDEX events_by_device ON public.events USING btree (device, ts, id);
CREATE INDEX outbox_by_lane ON public.outbox USING btree (lane, id);
CREATE INDEX rejected_by_time ON public.rejected USING btree (ts, id);
CREATE INDEX samples_by_arrival ON public.samples USING btree (received);
CREATE INDEX turns_by_device ON public.turns USING btree (device, after_ts);
