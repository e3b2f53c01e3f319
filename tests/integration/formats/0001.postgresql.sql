CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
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
    advice text NOT NULL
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
    online boolean NOT NULL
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
    received double precision NOT NULL
);
CREATE TABLE public.shards (
    id integer NOT NULL,
    uid text NOT NULL,
    epoch bigint NOT NULL,
    samples bigint NOT NULL,
    rejected bigint NOT NULL
);
CREATE TABLE public.twins (
    device text NOT NULL COLLATE pg_catalog."C",
    ts double precision NOT NULL,
    patience double precision,
    assembly_due double precision,
    assembly bytea,
    snapshot bytea NOT NULL
);
ALTER TABLE ONLY public.alerts ALTER COLUMN id SET DEFAULT nextval('public.alerts_id_seq'::regclass);
ALTER TABLE ONLY public.events ALTER COLUMN id SET DEFAULT nextval('public.events_id_seq'::regclass);
ALTER TABLE ONLY public.outbox ALTER COLUMN id SET DEFAULT nextval('public.outbox_id_seq'::regclass);
ALTER TABLE ONLY public.rejected ALTER COLUMN id SET DEFAULT nextval('public.rejected_id_seq'::regclass);
INSERT INTO public.alembic_version VALUES ('0001');
INSERT INTO public.alerts VALUES (1, 'shed', 'active', false, 4102444800, 'input_reversed', 'critical', 'confirmed', 1797601969, 1797601849, NULL, 1, '["input_reversed"]', '[]', '[{"signal":"v_cc","value":-5.0,"unit":"V","relation":"below","limit":-0.5}]', 'The supply is connected backwards: V_CC is -5.00 V. The TP4056X survives a reversed supply.', 'Disconnect the supply and swap its leads.');
INSERT INTO public.alerts VALUES (2, 'barn', 'active', true, NULL, 'battery_deep_discharge', 'critical', 'confirmed', 1797601249, 1797601129, NULL, 1, '["battery_deep_discharge"]', '[]', '[{"signal":"v_bat","value":2.101,"unit":"V","relation":"below","limit":2.5}]', 'The cell fell to 2.10 V; under 2.5 V it may be damaged for good.', 'Replace the cell if it is swollen, warms up on charge or was under 2 V, and find out what ran it down. Acknowledge this alert when that is done; recharging does not clear it.');
INSERT INTO public.boards VALUES ('shed', '{"chip":"tp4056x","r_prog":1200.0,"name":"Shed é","tags":["north"]}', '{}', '{"chip":"tp4056x","r_prog":1200.0,"name":"Shed é","tags":["north"]}');
INSERT INTO public.boards VALUES ('barn', '{}', '{"capacity_mah":900.0}', '{"capacity_mah":900.0}');
INSERT INTO public.boards VALUES ('loft', '{}', '{}', '{}');
INSERT INTO public.device_tags VALUES ('shed', 'north');
INSERT INTO public.devices VALUES ('shed', 0, 'Shed é', 'shed
shed é', 'tp4056x', 'idle', 0, true);
INSERT INTO public.devices VALUES ('barn', 0, NULL, 'barn
', 'tp4056', 'idle', 0, true);
INSERT INTO public.devices VALUES ('loft', 0, NULL, 'loft
', 'tp4056', 'unknown', 3, true);
INSERT INTO public.events VALUES (1, 'shed', 1797601129, 'phase_changed', NULL, '{"type":"phase_changed","device":"shed","ts":"2026-12-18T13:38:49Z","phase":"cc","previous":"unknown"}');
INSERT INTO public.events VALUES (2, 'shed', 1797601849, 'phase_changed', NULL, '{"type":"phase_changed","device":"shed","ts":"2026-12-18T13:50:49Z","phase":"idle","previous":"cc"}');
INSERT INTO public.events VALUES (3, 'shed', 1797601849, 'cycle_finished', NULL, '{"type":"cycle_finished","device":"shed","ts":"2026-12-18T13:50:49Z","start":"2026-12-18T13:38:49Z","seconds":{"cc":720.0},"mah":180.0,"ended":"interrupted","v_start":3.802,"v_end":3.801,"partial":true}');
INSERT INTO public.events VALUES (4, 'shed', 1797601969, 'alert_raised', 1, '{"type":"alert_raised","device":"shed","ts":"2026-12-18T13:52:49Z","fault":"input_reversed","alert_id":1,"severity":"critical","confidence":"confirmed","candidates":["input_reversed"],"since":"2026-12-18T13:50:49Z","evidence":[{"signal":"v_cc","value":-5.0,"unit":"V","relation":"below","limit":-0.5}],"message":"The supply is connected backwards: V_CC is -5.00 V. The TP4056X survives a reversed supply.","advice":"Disconnect the supply and swap its leads.","settled_by":[]}');
INSERT INTO public.events VALUES (5, 'barn', 1797601129, 'phase_changed', NULL, '{"type":"phase_changed","device":"barn","ts":"2026-12-18T13:38:49Z","phase":"idle","previous":"unknown"}');
INSERT INTO public.events VALUES (6, 'barn', 1797601249, 'alert_raised', 2, '{"type":"alert_raised","device":"barn","ts":"2026-12-18T13:40:49Z","fault":"battery_deep_discharge","alert_id":2,"severity":"critical","confidence":"confirmed","candidates":["battery_deep_discharge"],"since":"2026-12-18T13:38:49Z","evidence":[{"signal":"v_bat","value":2.101,"unit":"V","relation":"below","limit":2.5}],"message":"The cell fell to 2.10 V; under 2.5 V it may be damaged for good.","advice":"Replace the cell if it is swollen, warms up on charge or was under 2 V, and find out what ran it down. Acknowledge this alert when that is done; recharging does not clear it.","settled_by":[]}');
INSERT INTO public.events VALUES (7, 'shed', 1797637069.962552, 'alert_shelved', 1, '{"type":"alert_shelved","device":"shed","ts":"2026-12-18T23:37:49.962552Z","fault":"input_reversed","alert_id":1,"until":"2100-01-01T00:00:00Z","note":"later"}');
INSERT INTO public.events VALUES (8, 'barn', 1797637070.013699, 'alert_acknowledged', 2, '{"type":"alert_acknowledged","device":"barn","ts":"2026-12-18T23:37:50.013699Z","fault":"battery_deep_discharge","alert_id":2,"note":"it''s on order"}');
INSERT INTO public.rejected VALUES (1, '991330cb33aa76f090a3448b17a0c17be2b10eeca89002c0a6d8ff1959d599f2', 1797637070.0823412, 'chargers/shed/telemetry', 'The JSON stops before its end; the sender''s buffer may be too small.', '{oops', 1);
INSERT INTO public.samples VALUES ('shed', 1797601129, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601189, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601249, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601309, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601369, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601429, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601489, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601549, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601609, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601669, 3.8019999999999996, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601729, 3.8, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601789, 3.8009999999999997, 1, 5, NULL, NULL, NULL, NULL, NULL, true, false, NULL, NULL, false, 1797637069.828696);
INSERT INTO public.samples VALUES ('shed', 1797601849, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797601909, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797601969, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602029, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602089, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602149, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602209, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602269, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602329, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602389, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602449, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602509, 3.8009999999999997, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601129, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601189, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601249, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601309, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601369, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601429, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601489, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601549, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601609, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601669, 2.102, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601729, 2.1, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('barn', 1797601789, 2.101, 0, 0, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637069.8287811);
INSERT INTO public.samples VALUES ('shed', 1797602569, 3.8019999999999996, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637070.0711384);
INSERT INTO public.samples VALUES ('shed', 1797602629, 3.8, 0, -5, NULL, NULL, NULL, NULL, NULL, false, false, NULL, NULL, false, 1797637070.0711384);
INSERT INTO public.shards VALUES (0, 'a4a0e1c2', 1, 38, 1);
INSERT INTO public.twins VALUES ('shed', 1797602509, 240, NULL, NULL, '\x7b22666f726d6174223a312c226261736973223a7b2263686970223a2274703430353678222c22666c6f61745f76223a342e322c227365745f63757272656e74223a302e392c22696e766572746564223a5b66616c73652c66616c73655d7d2c226d656d6f7279223a7b227068617365223a2269646c65222c2270686173655f73696e6365223a313739373630313834392e302c2270616365223a7b226c6173745f7473223a313739373630323530392e302c22636c6f636b223a313338302e302c22656c6170736564223a302e302c22696e74657276616c73223a5b36302e302c36302e302c36302e302c36302e302c36302e305d2c22706572696f64223a36302e307d2c2273637265656e223a7b2270726576696f7573223a7b227473223a313739373630323530392e302c22765f626174223a332e383030393939393939393939393939372c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c226c6173745f765f626174223a332e383030393939393939393939393939372c226c6173745f765f6261745f7473223a313739373630323530392e302c2266726f7a656e5f6174223a313338302e302c2266726f7a656e5f6c6576656c223a302e302c2270696e735f70726f76656e223a747275657d2c226c6573736f6e73223a7b22666c6f6f725f76223a302e302c2266756c6c5f7363616c655f76223a312e302c22737570706c795f7365656e223a747275657d2c226c6174657374223a7b227473223a313739373630323530392e302c22765f626174223a332e383030393939393939393939393939372c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c226e6f77223a7b227473223a313739373630323530392e302c22765f626174223a332e383030393939393939393939393939372c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a2d352e307d2c22666c6f77696e67223a66616c73652c22737570706c696564223a66616c73652c22766f6c7473223a7b2276616c7565223a332e3830303834383130313236373532312c22736c6f77223a332e3830303939333138383935353530352c22726177223a332e383030393939393939393939393939372c226265666f7265223a332e3830303634353536393632343231352c227261775f6e6f697365223a302e303033373931343836333334373032363232362c226e6f697365223a302e3030323339373934363530373031323735392c226368616e6765223a302e303030393939393939393939393939383839392c226d656d6f72795f73223a3330302e307d2c22737461697273223a7b226d61726b223a332e383031393939393939393939393939362c226d61726b65645f6174223a302e302c227374657073223a302c227374726964655f73223a302e307d2c226c6576656c223a7b2276616c7565223a302e302c22736c6f77223a302e31333435383739383537343135333830372c22726177223a302e302c226265666f7265223a302e302c227261775f6e6f697365223a302e303031363137363637373234383638353436362c226e6f697365223a302e303031333230383230313636343332333031362c226368616e6765223a302e302c226d656d6f72795f73223a3330302e307d2c22726573745f76223a332e383030393939393939393939393939372c2273746f70223a7b227068617365223a226363222c22765f626174223a332e3830303834383134353439333337322c226c6576656c223a312e302c226561726c79223a747275652c2274617065726564223a66616c73657d2c22616c65727473223a7b22696e7075745f7265766572736564223a7b2273696e6365223a313739373630313834392e302c227365766572697479223a22637269746963616c222c22636f6e666964656e6365223a22636f6e6669726d6564222c2263616e64696461746573223a5b22696e7075745f7265766572736564225d2c226d657373616765223a2254686520737570706c7920697320636f6e6e6563746564206261636b77617264733a20565f4343206973202d352e303020562e205468652054503430353658207375727669766573206120726576657273656420737570706c792e222c2261636b6e6f776c6564676564223a66616c73652c22726563757272656e74223a66616c73657d7d7d7d');
INSERT INTO public.twins VALUES ('loft', -1, NULL, 1797637076.0763385, '\x7b226e756d62657273223a7b22765f626174223a5b332e372c313739373633373037302e303736333338352c302e305d7d2c226761746865726564223a5b22765f626174225d2c226f70656e6564223a313739373633373037302e303736333338352c226c6174657374223a313739373633373037302e303736333338357d', '\x7b22666f726d6174223a312c226261736973223a7b2263686970223a22747034303536222c22666c6f61745f76223a342e322c22696e766572746564223a5b66616c73652c66616c73655d7d2c226d656d6f7279223a7b2270616365223a7b7d2c2273637265656e223a7b7d2c226c6573736f6e73223a7b7d2c226e6f77223a7b227473223a302e307d7d7d');
INSERT INTO public.twins VALUES ('barn', 1797601789, 240, NULL, NULL, '\x7b22666f726d6174223a312c226261736973223a7b2263686970223a22747034303536222c22666c6f61745f76223a342e322c2263617061636974795f6d6168223a3930302e302c22696e766572746564223a5b66616c73652c66616c73655d7d2c226d656d6f7279223a7b227068617365223a2269646c65222c2270686173655f73696e6365223a313739373630313132392e302c2270616365223a7b226c6173745f7473223a313739373630313738392e302c22636c6f636b223a3636302e302c22656c6170736564223a302e302c22696e74657276616c73223a5b36302e302c36302e302c36302e302c36302e302c36302e305d2c22706572696f64223a36302e307d2c2273637265656e223a7b2270726576696f7573223a7b227473223a313739373630313738392e302c22765f626174223a322e3130312c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c226c6173745f765f626174223a322e3130312c226c6173745f765f6261745f7473223a313739373630313738392e302c2266726f7a656e5f6174223a3636302e302c2266726f7a656e5f6c6576656c223a302e307d2c226c6573736f6e73223a7b22666c6f6f725f76223a302e307d2c226c6174657374223a7b227473223a313739373630313738392e302c22765f626174223a322e3130312c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c226e6f77223a7b227473223a313739373630313738392e302c22765f626174223a322e3130312c22765f70726f67223a302e302c2263687267223a66616c73652c227374646279223a66616c73652c22765f6363223a302e307d2c22666c6f77696e67223a66616c73652c22737570706c696564223a66616c73652c22766f6c7473223a7b2276616c7565223a322e3130303834383134353439333337322c22736c6f77223a322e313031303538313737303332393537332c22726177223a322e3130312c226265666f7265223a322e313030363435363732383137383638362c227261775f6e6f697365223a302e30303631343433353437353832303937322c226e6f697365223a302e303033383836303331313537363037313736332c226368616e6765223a302e303030393939393939393939393939383839392c226d656d6f72795f73223a3330302e307d2c22737461697273223a7b226d61726b223a322e3130322c226d61726b65645f6174223a302e302c227374657073223a302c227374726964655f73223a302e307d2c226c6576656c223a7b2276616c7565223a302e302c22736c6f77223a302e302c22726177223a302e302c226265666f7265223a302e302c227261775f6e6f697365223a302e303032383434303030343631333832323939372c226e6f697365223a302e3030323332323131363635323837353532332c226368616e6765223a302e302c226d656d6f72795f73223a3330302e307d2c22726573745f76223a322e3130312c22646565706573745f76223a322e312c22616c65727473223a7b22626174746572795f646565705f646973636861726765223a7b2273696e6365223a313739373630313132392e302c227365766572697479223a22637269746963616c222c22636f6e666964656e6365223a22636f6e6669726d6564222c2263616e64696461746573223a5b22626174746572795f646565705f646973636861726765225d2c226d657373616765223a225468652063656c6c2066656c6c20746f20322e313020563b20756e64657220322e352056206974206d61792062652064616d6167656420666f7220676f6f642e222c2261636b6e6f776c6564676564223a747275652c22726563757272656e74223a66616c73657d7d7d7d');
SELECT pg_catalog.setval('public.alerts_id_seq', 2, true);
SELECT pg_catalog.setval('public.events_id_seq', 8, true);
SELECT pg_catalog.setval('public.outbox_id_seq', 16, true);
SELECT pg_catalog.setval('public.rejected_id_seq', 1, true);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.alerts
    ADD CONSTRAINT alerts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.boards
    ADD CONSTRAINT boards_pkey PRIMARY KEY (device);
ALTER TABLE ONLY public.device_tags
    ADD CONSTRAINT device_tags_pkey PRIMARY KEY (device, tag);
ALTER TABLE ONLY public.devices
    ADD CONSTRAINT devices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (id);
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
ALTER TABLE ONLY public.twins
    ADD CONSTRAINT twins_pkey PRIMARY KEY (device);
CREATE INDEX alerts_active ON public.alerts USING btree (state, ts, id, acknowledged, severity, fault, device) WHERE (state = 'active'::text);
CREATE INDEX alerts_by_device ON public.alerts USING btree (device, fault, id);
CREATE INDEX alerts_by_fault ON public.alerts USING btree (fault, ts, id, state, acknowledged, severity);
CREATE INDEX alerts_by_severity ON public.alerts USING btree (severity, ts, id, state, acknowledged);
CREATE INDEX alerts_by_time ON public.alerts USING btree (ts, id, state, acknowledged);
CREATE INDEX alerts_shelved ON public.alerts USING btree (shelved_until) WHERE (shelved_until IS NOT NULL);
CREATE INDEX device_tags_by_tag ON public.device_tags USING btree (tag, device);
CREATE INDEX devices_by_chip ON public.devices USING btree (chip, rank, id);
CREATE INDEX devices_by_phase ON public.devices USING btree (phase, rank, id);
CREATE INDEX devices_by_rank ON public.devices USING btree (rank, id, online, search);
CREATE INDEX events_by_alert ON public.events USING btree (alert_id, id);
CREATE INDEX events_by_device ON public.events USING btree (device, ts, id);
CREATE INDEX outbox_by_lane ON public.outbox USING btree (lane, id);
CREATE INDEX rejected_by_time ON public.rejected USING btree (ts, id);
CREATE INDEX samples_by_arrival ON public.samples USING btree (received);
