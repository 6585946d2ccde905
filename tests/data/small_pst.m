% A made-up two-machine case in the Power System Toolbox's layout.
disp('two machines; 50% load')
bus = [ ...
  1 1.02 0   0  0   0  0 0 0 1;   % swing
  2 1.01 0  80  0   0  0 0 0 2
% a comment between rows
  3 1.00 0   0  0 150 ...
                      40 0 0 3;
  4 1.00 0   0  0  20  5 0 0 3];
bus(:,4:7) = bus(:,4:7)/100;
scale = 2;
line = [1 3 0 0.1 0 0 0; 2, 4, 0, 0.2/scale, 0, 1.05, 0; 3 4 0.01 0.1 0.05 0 0; 3 4 0.01 0.1 0.05 0 0];
mac_con = [
  1 1 200 0 0 0   0.3 0 0 0 0   0   0 0   0 5 2 0 1
  2 2 100 0 0 1.8 0.3 0 6 0 1.7 0.5 0 0.5 0 4 1 0 2];
if scale > 1
  tg_con = something(3);
end
