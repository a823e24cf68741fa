CREATE TABLE orders(id INTEGER PRIMARY KEY, customer TEXT, note TEXT, amount INT);
WITH RECURSIVE n(i) AS (VALUES(1) UNION ALL SELECT i + 1 FROM n WHERE i < 200000)
INSERT INTO orders SELECT i, 'customer ' || (i * 7919 % 5003), printf('%.*c', i % 90, 'x'), i % 997 FROM n;
CREATE INDEX by_customer ON orders(customer, amount);
UPDATE orders SET note = upper(note) || id WHERE id % 3 = 0;
SELECT customer, sum(amount), length(group_concat(note)) FROM orders GROUP BY customer ORDER BY 2 DESC, 1 LIMIT 5;
