// A valley aquifer in plan view, in metres: hills to the west, a winding river to the east,
// a clay lens between them and a well downstream of it.
//
//     gmsh -2 aquifer.geo

coarse = 14;
fine = 5;

Point(1) = {0, 0, 0};
Point(2) = {620, 0, 0};
Point(3) = {665, 140, 0};
Point(4) = {610, 300, 0};
Point(5) = {670, 460, 0};
Point(6) = {640, 600, 0};
Point(7) = {0, 600, 0};
Line(1) = {1, 2};
Spline(2) = {2, 3, 4, 5, 6};
Line(3) = {6, 7};
Line(4) = {7, 1};
Curve Loop(1) = {1, 2, 3, 4};

Point(11) = {165, 320, 0};
Point(12) = {215, 296, 0};
Point(13) = {290, 322, 0};
Point(14) = {300, 362, 0};
Point(15) = {220, 358, 0};
Spline(5) = {11, 12, 13, 14, 15, 11};
Curve Loop(2) = {5};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

// The well is a vertex, and the cells grow with the distance from it.
Point(21) = {400, 250, 0};
Point{21} In Surface{1};
Field[1] = Distance;
Field[1].PointsList = {21};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = fine;
Field[2].SizeMax = coarse;
Field[2].DistMin = 10;
Field[2].DistMax = 200;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("river") = {2};
Physical Curve("hills") = {4};
Physical Curve("sides") = {1, 3};
Physical Surface("sand") = {1};
Physical Surface("clay") = {2};
