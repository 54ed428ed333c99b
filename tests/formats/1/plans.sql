BEGIN TRANSACTION;
CREATE TABLE peaks (month TEXT PRIMARY KEY, peak_kw REAL NOT NULL, counted TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "peaks" VALUES('2026-07',4.0,'2026-07-15T01:00:00+00:00');
CREATE TABLE plans (
    sequence INTEGER PRIMARY KEY,
    plan_id INTEGER NOT NULL,
    made TEXT NOT NULL,
    effective TEXT NOT NULL,
    reason TEXT NOT NULL,
    absent TEXT NOT NULL,
    inputs TEXT NOT NULL,
    plan TEXT NOT NULL,
    sha256 TEXT NOT NULL
);
INSERT INTO "plans" VALUES(1,7,'2026-07-15T00:00:00+00:00','2026-07-15T00:00:00+00:00','next slot','[]','inputs','{"format": 1, "site": "test", "start": "2026-07-15T00:00:00+00:00", "step_minutes": 60, "timezone": "UTC", "currency": "USD", "islanded": false, "method": "admm", "status": "optimal", "rounds": 4, "seconds": 1.5478706390003936, "grid_cost": -0.799999999200004, "total_cost": -0.799999999200004, "grid": {"p_kw": [3.9999999967958177, -3.9999999962652857], "q_kvar": [0.0, 0.0]}, "losses_kw": [0.0, 0.0], "devices": {"bess": {"p_kw": [3.9999999967958177, -3.9999999962652857], "q_kvar": [0.0, 0.0], "bus": "0", "role": "storage", "cost": 0.0, "stored_kwh": [3.9999999967958177, 5.30532062725797e-10], "wanted_kw": null, "indoor_c": null}}, "buses": {"0": {"voltage_pu": [1.0, 1.0], "price_per_kwh": [0.1, 0.3]}}, "convergence": [{"primal_kw": 3.9999999930625316, "dual_per_kwh": 0.001499999996698781}, {"primal_kw": 0.11999999335831024, "dual_per_kwh": 0.0014999998937325412}, {"primal_kw": 0.007999998869411495, "dual_per_kwh": 0.00017320505225081745}, {"primal_kw": 0.00036831736120701564, "dual_per_kwh": 1.3811893440247858e-05}], "warnings": [], "relaxation_gap_kw": 0.0}
','b6255da4b0f43fe3f3a5206841df9f52f3bd2dbe04560c50c82523e84b401aad');
COMMIT;
PRAGMA user_version = 1;
