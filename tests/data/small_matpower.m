function mpc = small_matpower
% The network of small_pst.m in MATPOWER's layout.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	20	1	1.1	0.9;
	2	2	0	0	0	0	1	1	0	20	1	1.1	0.9;
	3	1	150	40	0	0	1	1	0	230	1	1.1	0.9;
	4	1	20	5	0	0	1	1	0	230	1	1.1	0.9;
];
mpc.gen = [
	1	0	0	300	-300	1.02	200	1;
	2	80	0	300	-300	1.01	100	1;
];
mpc.branch = [
	1	3	0	0.1	0	0	0	0	0	0	1;
	2	4	0	0.1	0	0	0	0	1.05	0	1;
	3	4	0.01	0.1	0.05	0	0	0	0	0	1;
	3	4	0.01	0.1	0.05	0	0	0	0	0	1;
	1	2	0.01	0.1	0.05	0	0	0	0	0	0;
];
mpc.bus_name = {'one'; 'two; it''s 100%'; 'three'; 'four'};
